// SPDX-License-Identifier: GPL-2.0

//! When a second copy of a file's bytes can go, on a mount that wants none.
//!
//! A page of the image, or a decoded unit, may serve several reads. It goes once they have used all
//! of it. One that is never used up, because of padding or a duplicate, goes when it is the oldest.

use core::mem;
use core::ops::Range;

use super::tuning::PARTLY_USED;

/// The pieces of one cache that have been used in part.
pub struct DropBehind {
    /// Each piece's place in the cache, and how many of its bytes are still unused. A slot with
    /// none left is free.
    pieces: [(Range<u64>, u64); PARTLY_USED],
    oldest: usize,
}

impl Default for DropBehind {
    fn default() -> Self {
        Self {
            pieces: [const { (0..0, 0) }; PARTLY_USED],
            oldest: 0,
        }
    }
}

impl DropBehind {
    /// Notes that `used` more of the `total` bytes of `piece` are done with. Returns what to drop.
    pub fn consume(&mut self, piece: Range<u64>, total: u64, used: u64) -> Option<Range<u64>> {
        let mut slots = self.pieces.iter_mut();
        if let Some((_, left)) = slots.find(|(known, left)| *left != 0 && *known == piece) {
            *left = left.saturating_sub(used);
            return (*left == 0).then_some(piece);
        }
        if used >= total {
            return Some(piece);
        }
        let index = self
            .pieces
            .iter()
            .position(|&(_, left)| left == 0)
            .unwrap_or_else(|| {
                self.oldest = (self.oldest + 1) % PARTLY_USED;
                self.oldest
            });
        let (evicted, left) = mem::replace(self.pieces.get_mut(index)?, (piece, total - used));
        (left != 0).then_some(evicted)
    }

    /// Notes that `bytes` of a file have been read. Returns the pages of it to drop.
    pub fn read(&mut self, bytes: Range<u64>, page: u64) -> [Option<Range<u64>>; 3] {
        let head_end = bytes.start.next_multiple_of(page).min(bytes.end);
        let tail_start = (bytes.end - bytes.end % page).max(head_end);
        let mut edge = |part: Range<u64>| {
            let (start, used) = (part.start - part.start % page, part.end - part.start);
            (used != 0).then(|| self.consume(start..start + page, page, used))?
        };
        [
            edge(bytes.start..head_end),
            Some(head_end..tail_start).filter(|whole| !whole.is_empty()),
            edge(tail_start..bytes.end),
        ]
    }
}
