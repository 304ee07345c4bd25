// SPDX-License-Identifier: GPL-2.0

//! The Adler-32 checksum, eight bytes at a time in ordinary registers.

const MODULUS: u64 = 65521;

/// The even bytes of a word, each in a 16-bit lane.
const LANES: u64 = 0x00ff_00ff_00ff_00ff;

/// Words summed in lanes at a time. A lane's running total reaches 255 * 15 * 16 / 2, so that two
/// of them still fit 16 bits.
const WORDS: usize = 16;
const GROUP: usize = WORDS * 8;

/// Bytes between reductions, which keeps both sums far below 2^64.
const STRETCH: usize = 1 << 20;

/// Continues an Adler-32. The state of an empty message is 1.
pub fn adler32(state: u32, bytes: &[u8]) -> u32 {
    let (mut low, mut high) = (u64::from(state & 0xffff), u64::from(state >> 16));
    for mut rest in bytes.chunks(STRETCH) {
        while let Some((group, tail)) = rest.split_first_chunk::<GROUP>() {
            let (sum, weighted) = sum_group(group);
            high = high
                .wrapping_add(low.wrapping_mul(GROUP as u64))
                .wrapping_add(weighted);
            low = low.wrapping_add(sum);
            rest = tail;
        }
        for &byte in rest {
            low = low.wrapping_add(byte.into());
            high = high.wrapping_add(low);
        }
        low %= MODULUS;
        high %= MODULUS;
    }
    ((high << 16) | low) as u32
}

/// The sum of the bytes, and their sum with each weighted by its distance from the end.
#[inline(always)]
fn sum_group(group: &[u8; GROUP]) -> (u64, u64) {
    let (mut even, mut odd, mut totals) = (0u64, 0u64, 0u64);
    for word in group.chunks_exact(8) {
        let word = word.try_into().map_or(0, u64::from_le_bytes);
        totals = totals.wrapping_add(even).wrapping_add(odd);
        even = even.wrapping_add(word & LANES);
        odd = odd.wrapping_add((word >> 8) & LANES);
    }
    // `totals` weighs each byte by the words after its own; the rest is its place in its word.
    let weighted = dot(totals, [8; 4])
        .wrapping_add(dot(even, [8, 6, 4, 2]))
        .wrapping_add(dot(odd, [7, 5, 3, 1]));
    (dot(even.wrapping_add(odd), [1; 4]), weighted)
}

/// The sum of four lanes, each times its weight. Two multiplications gather it in the top half.
#[inline(always)]
fn dot(lanes: u64, [first, second, third, fourth]: [u64; 4]) -> u64 {
    const PAIRS: u64 = 0x0000_ffff_0000_ffff;
    let low = (lanes & PAIRS).wrapping_mul((first << 32) | third);
    let high = ((lanes >> 16) & PAIRS).wrapping_mul((second << 32) | fourth);
    low.wrapping_add(high) >> 32
}
