// SPDX-License-Identifier: GPL-2.0

//! XXH32, the hash of the xattr name filter.

const PRIME_1: u32 = 0x9e37_79b1;
const PRIME_2: u32 = 0x85eb_ca77;
const PRIME_3: u32 = 0xc2b2_ae3d;
const PRIME_4: u32 = 0x27d4_eb2f;
const PRIME_5: u32 = 0x1656_67b1;

fn mix(state: u32, input: u32, before: u32, rotation: u32, after: u32) -> u32 {
    let sum = state.wrapping_add(input.wrapping_mul(before));
    sum.rotate_left(rotation).wrapping_mul(after)
}

fn take_word(bytes: &mut &[u8]) -> Option<u32> {
    let (word, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u32::from_le_bytes(*word))
}

pub(super) fn xxh32(mut bytes: &[u8], seed: u32) -> u32 {
    let len = bytes.len() as u32;
    let mut hash = seed.wrapping_add(PRIME_5);
    if len >= 16 {
        let starts = [
            PRIME_1.wrapping_add(PRIME_2),
            PRIME_2,
            0,
            PRIME_1.wrapping_neg(),
        ];
        let mut lanes = starts.map(|start| seed.wrapping_add(start));
        while bytes.len() >= 16 {
            for lane in &mut lanes {
                let word = take_word(&mut bytes).unwrap_or(0);
                *lane = mix(*lane, word, PRIME_2, 13, PRIME_1);
            }
        }
        let rotated = lanes.iter().zip([1, 7, 12, 18]);
        hash = rotated.fold(0, |sum, (lane, by)| lane.rotate_left(by).wrapping_add(sum));
    }
    hash = hash.wrapping_add(len);
    while let Some(word) = take_word(&mut bytes) {
        hash = mix(hash, word, PRIME_3, 17, PRIME_4);
    }
    for &byte in bytes {
        hash = mix(hash, byte.into(), PRIME_5, 11, PRIME_1);
    }
    hash = (hash ^ (hash >> 15)).wrapping_mul(PRIME_2);
    hash = (hash ^ (hash >> 13)).wrapping_mul(PRIME_3);
    hash ^ (hash >> 16)
}
