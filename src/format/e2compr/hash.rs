// SPDX-License-Identifier: GPL-2.0

//! The hashes of names in an indexed directory.

/// MD4's initial state, used when the superblock has no seed.
const DEFAULT_SEED: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

/// Stands for the end of a directory, so no name may have it.
const RESERVED_HASH: u32 = 0xffff_fffe;

#[derive(Clone, Copy)]
enum Function {
    Legacy,
    HalfMd4,
    Tea,
}

/// A hash function, and the signedness of `char` on the machine that made the volume.
#[derive(Clone, Copy)]
pub(super) struct Algorithm {
    function: Function,
    unsigned: bool,
}

impl Algorithm {
    /// Versions 3 to 5 are 0 to 2 with unsigned bytes.
    pub(super) fn new(version: u8, unsigned: bool) -> Option<Self> {
        let function = match version {
            0 | 3 => Function::Legacy,
            1 | 4 => Function::HalfMd4,
            2 | 5 => Function::Tea,
            _ => return None,
        };
        let unsigned = unsigned || version >= 3;
        Some(Self { function, unsigned })
    }

    pub(super) fn hash(self, name: &[u8], seed: [u32; 4]) -> u32 {
        let seed = if seed == [0; 4] { DEFAULT_SEED } else { seed };
        let hash = match self.function {
            Function::Legacy => self.legacy(name),
            Function::HalfMd4 => self.absorb(name, seed, half_md4)[1],
            Function::Tea => self.absorb(name, seed, tea)[0],
        };
        match hash & !1 {
            RESERVED_HASH => RESERVED_HASH - 2,
            hash => hash,
        }
    }

    fn widen(self, byte: u8) -> u32 {
        if self.unsigned {
            byte.into()
        } else {
            byte as i8 as u32
        }
    }

    fn legacy(self, name: &[u8]) -> u32 {
        let step = |(newer, older): (u32, u32), &byte: &u8| {
            let sum = older.wrapping_add(newer ^ self.widen(byte).wrapping_mul(7_152_373));
            let reduced = sum.wrapping_sub((sum >> 31).wrapping_mul(0x7fff_ffff));
            (reduced, newer)
        };
        name.iter().fold((0x12a3_fe2d, 0x37ab_e8f9), step).0 << 1
    }

    /// Mixes a name into `state`, `N` words at a time. The padding is the length still to go.
    fn absorb<const N: usize>(
        self,
        mut name: &[u8],
        mut state: [u32; 4],
        mix: fn([u32; 4], [u32; N]) -> [u32; 4],
    ) -> [u32; 4] {
        while !name.is_empty() {
            let mut words = [u32::from_ne_bytes([name.len() as u8; 4]); N];
            for (word, bytes) in words.iter_mut().zip(name.chunks(4)) {
                for &byte in bytes {
                    *word = (*word << 8).wrapping_add(self.widen(byte));
                }
            }
            state = mix(state, words);
            name = name.get(N.saturating_mul(4)..).unwrap_or_default();
        }
        state
    }
}

/// MD4's three rounds, over eight words in place of sixteen.
fn half_md4(initial: [u32; 4], words: [u32; 8]) -> [u32; 4] {
    let [w0, w1, w2, w3, w4, w5, w6, w7] = words;
    let choose = |x: u32, y: u32, z: u32| x & y | !x & z;
    let majority = |x: u32, y: u32, z: u32| x & y | x & z | y & z;
    let parity = |x: u32, y: u32, z: u32| x ^ y ^ z;
    let mut state = md4_round(initial, words, choose, 0, [3, 7, 11, 19]);
    let words = [w1, w3, w5, w7, w0, w2, w4, w6];
    state = md4_round(state, words, majority, 0x5a82_7999, [3, 5, 9, 13]);
    let words = [w3, w7, w2, w6, w1, w5, w0, w4];
    state = md4_round(state, words, parity, 0x6ed9_eba1, [3, 9, 11, 15]);
    for (word, initial) in state.iter_mut().zip(initial) {
        *word = word.wrapping_add(initial);
    }
    state
}

#[inline]
fn md4_round(
    state: [u32; 4],
    words: [u32; 8],
    combine: impl Fn(u32, u32, u32) -> u32,
    constant: u32,
    rotations: [u32; 4],
) -> [u32; 4] {
    let steps = words.into_iter().zip(rotations.into_iter().cycle());
    steps.fold(state, |[a, b, c, d], (word, rotation)| {
        let sum = a.wrapping_add(combine(b, c, d)).wrapping_add(word);
        [d, sum.wrapping_add(constant).rotate_left(rotation), b, c]
    })
}

/// Sixteen cycles of the Tiny Encryption Algorithm, with the name as the key.
fn tea([a, b, c, d]: [u32; 4], [k0, k1, k2, k3]: [u32; 4]) -> [u32; 4] {
    const DELTA: u32 = 0x9e37_79b9;
    let feistel = |half: u32, sum: u32, left: u32, right: u32| {
        (half << 4).wrapping_add(left) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(right)
    };
    let (mut y, mut z) = (a, b);
    for cycle in 1..=16 {
        let sum = DELTA.wrapping_mul(cycle);
        y = y.wrapping_add(feistel(z, sum, k0, k1));
        z = z.wrapping_add(feistel(y, sum, k2, k3));
    }
    [a.wrapping_add(y), b.wrapping_add(z), c, d]
}
