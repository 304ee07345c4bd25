// SPDX-License-Identifier: GPL-2.0

//! What to read beyond a page fault's own window, once faults have shown that a file is used densely.
//!
//! Most of such a file will be wanted, and reading it in a few wide windows saves a wait for each
//! fault. That pays only where the bytes that are never wanted cost little.

use core::ops::Range;

use super::cover::Cover;
use super::readahead::Capacity;
use super::tuning::{
    BYTE_CODEC_COST, DENSE_FAULTS_SHARE, DENSE_FILE_MEMORY_SHARE, WINDOW_PER_WORKER,
};

/// The pages to read besides those of a fault's `cover`, if the file has `cached` bytes without it.
#[inline]
pub fn around(
    cover: &Cover,
    cached: u64,
    capacity: impl FnOnce() -> Capacity,
) -> Option<Range<u64>> {
    // The first two faults of a small file are no sign of anything.
    if cached < cover.size / DENSE_FAULTS_SHARE || cached < 2 * cover.locked() {
        return None;
    }
    let capacity = capacity();
    let cost: u64 = cover.steps.iter().map(|it| it.cost(&cover.written)).sum();
    let affordable = match capacity.workers {
        ..=1 => 1,
        _ => BYTE_CODEC_COST,
    };
    if cost > affordable * cover.locked() || cover.size > capacity.memory / DENSE_FILE_MEMORY_SHARE
    {
        return None;
    }
    let len = 1 << cached.min(WINDOW_PER_WORKER).ilog2();
    let start = cover.kept.start - cover.kept.start % len;
    Some(start..(start + len).min(cover.size.next_multiple_of(cover.page)))
}
