// SPDX-License-Identifier: GPL-2.0

//! Seeded numbers that are the same on every machine and in every release.

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let word = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        word ^ (word >> 31)
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.word() as usize % limit
    }

    /// From 1 to `2^bits`, with each order of magnitude as likely as the next.
    pub fn length(&mut self, bits: usize) -> usize {
        let scale = self.below(bits + 1);
        1 + self.below(1 << scale)
    }

    pub fn pick<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        &choices[self.below(choices.len())]
    }
}
