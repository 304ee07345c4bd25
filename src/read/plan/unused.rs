// SPDX-License-Identifier: GPL-2.0

//! Which of the bytes that were fetched ahead nobody has used yet.

use core::ops::Range;

use super::tuning::UNUSED_CHUNKS;
use crate::env::Buffer;

/// Bytes count in whole blocks of this size.
const BLOCK: u64 = 4 << 10;

/// The blocks of one word of bits.
const CHUNK: u64 = u64::BITS as u64;

/// A set of blocks of a device. When it is full, it starts again.
pub struct Unused {
    /// The number of each chunk that has any, in order, and a bit for each of its blocks.
    chunks: Buffer<(u64, u64)>,
    len: usize,
}

/// The number and the bits of each chunk that `bytes` touch.
fn chunks_of(bytes: &Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let (start, end) = (bytes.start / BLOCK, bytes.end.div_ceil(BLOCK));
    let below = |block: u64| {
        u64::MAX
            .checked_shl(block.min(CHUNK) as u32)
            .map_or(!0, |it| !it)
    };
    (start / CHUNK..end.div_ceil(CHUNK)).map(move |number| {
        let first = number * CHUNK;
        (
            number,
            below(end - first) & !below(start.saturating_sub(first)),
        )
    })
}

impl Unused {
    /// An empty set, or `None` if memory is short.
    pub fn new() -> Option<Self> {
        Buffer::new(UNUSED_CHUNKS).map(|chunks| Self { chunks, len: 0 })
    }

    fn find(&self, number: u64) -> Result<usize, usize> {
        let chunks = self.chunks.get(..self.len).unwrap_or_default();
        chunks.binary_search_by_key(&number, |chunk| chunk.0)
    }

    /// Adds the blocks that `bytes` touch.
    pub fn add(&mut self, bytes: &Range<u64>) {
        for (number, bits) in chunks_of(bytes) {
            let index = self
                .find(number)
                .unwrap_or_else(|index| self.insert(index, number));
            if let Some(chunk) = self.chunks.get_mut(index) {
                chunk.1 |= bits;
            }
        }
    }

    fn insert(&mut self, mut index: usize, number: u64) -> usize {
        if self.len == self.chunks.len() {
            (self.len, index) = (0, 0);
        }
        self.chunks.copy_within(index..self.len, index + 1);
        self.len += 1;
        if let Some(chunk) = self.chunks.get_mut(index) {
            *chunk = (number, 0);
        }
        index
    }

    /// Takes out the blocks that `bytes` touch, and returns the bytes of those that were there.
    pub fn take(&mut self, bytes: &Range<u64>) -> u64 {
        let mut blocks = 0;
        for (number, bits) in chunks_of(bytes) {
            let Ok(index) = self.find(number) else {
                continue;
            };
            let left = self.chunks.get_mut(index).map(|chunk| {
                blocks += u64::from((chunk.1 & bits).count_ones());
                chunk.1 &= !bits;
                chunk.1
            });
            if left == Some(0) {
                self.chunks.copy_within(index + 1..self.len, index);
                self.len -= 1;
            }
        }
        blocks * BLOCK
    }
}
