// SPDX-License-Identifier: GPL-2.0

//! What to read beyond a miss, once the misses before it have shown that a file is used densely.
//!
//! Most of such a file will be wanted, and reading it in a few wide windows saves a wait for each
//! miss.

use core::ops::Range;

use super::cover::Cover;
use super::readahead::{Capacity, Miss};
use super::tuning::{
    BYTE_CODEC_COST, DENSE_FAULTS_SHARE, DENSE_FILE_MEMORY_SHARE, DENSE_READS_SHARE,
    WINDOW_PER_WORKER,
};

/// The pages to read besides those of a miss's `cover`, if the file has `cached` bytes without it.
///
/// Programs use much of what they map, so faults widen early, but only where the bytes that are
/// never wanted cost little. Reads widen so late that the work can at most double.
#[inline]
pub fn around(
    miss: Miss,
    cover: &Cover,
    cached: u64,
    capacity: impl FnOnce() -> Capacity,
) -> Option<Range<u64>> {
    let share = match miss {
        Miss::Fault => DENSE_FAULTS_SHARE,
        Miss::Read => DENSE_READS_SHARE,
    };
    // The first two misses of a small file are no sign of anything.
    if cached < cover.size / share || cached < 2 * cover.locked() {
        return None;
    }
    let capacity = capacity();
    if cover.size > capacity.memory / DENSE_FILE_MEMORY_SHARE
        || (miss == Miss::Fault && !is_cheap(cover, capacity))
    {
        return None;
    }
    let len = 1 << cached.min(WINDOW_PER_WORKER).ilog2();
    let start = cover.kept.start - cover.kept.start % len;
    Some(start..(start + len).min(cover.size.next_multiple_of(cover.page)))
}

fn is_cheap(cover: &Cover, capacity: Capacity) -> bool {
    let cost: u64 = cover.steps.iter().map(|it| it.cost(&cover.written)).sum();
    let affordable = match capacity.workers {
        ..=1 => 1,
        _ => BYTE_CODEC_COST,
    };
    cost <= affordable * cover.locked()
}
