// SPDX-License-Identifier: GPL-2.0

//! What to read beyond a miss, once the misses before it have shown that a file is used densely.
//!
//! Most of such a file will be wanted, and reading it in a few wide windows saves a wait for each
//! miss.

use core::ops::Range;

use super::cover::Cover;
use super::readahead::Miss;
use super::tuning::{DENSE_FILE_MEMORY_SHARE, DENSE_READS_SHARE, WINDOW_PER_WORKER};

/// The pages to read besides those of a miss's `cover`, if the file has `cached` bytes without it.
/// `memory` gives the bytes that the reader may use.
///
/// Reads widen so late that the work can at most double. Faults never do: a program leaves most of
/// what it maps untouched.
#[inline]
pub fn around(
    miss: Miss,
    cover: &Cover,
    cached: u64,
    memory: impl FnOnce() -> u64,
) -> Option<Range<u64>> {
    // The first two misses of a small file are no sign of anything.
    let is_dense = cached >= cover.size / DENSE_READS_SHARE && cached >= 2 * cover.locked();
    if miss == Miss::Fault || !is_dense {
        return None;
    }
    if cover.size > memory() / DENSE_FILE_MEMORY_SHARE {
        return None;
    }
    let len = 1 << cached.min(WINDOW_PER_WORKER).ilog2();
    let start = cover.kept.start - cover.kept.start % len;
    Some(start..(start + len).min(cover.size.next_multiple_of(cover.page)))
}
