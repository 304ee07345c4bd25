// SPDX-License-Identifier: GPL-2.0

//! What to read beyond a miss, once the misses before it have shown that a file is used densely.
//!
//! Most of such a file will be wanted, and reading it in a few wide windows saves a wait for each
//! miss.

use core::ops::Range;

use super::cover::Cover;
use super::readahead::Miss;
use super::tuning::{
    DENSE_FAULTS_SHARE, DENSE_FILE_MEMORY_SHARE, DENSE_READS_SHARE, WINDOW_PER_WORKER,
};
use crate::codec::Codec;

/// The pages to read besides those of a miss's `cover`, if the file has `cached` bytes without it.
/// `memory` gives the bytes that the reader may use.
///
/// Programs use much of what they map, so faults widen early, but only in plain bytes: even with
/// LZ4, decoding what is never wanted costs more than the waits. Reads widen so late that the work
/// can at most double.
#[inline]
pub fn around(
    miss: Miss,
    cover: &Cover,
    cached: u64,
    memory: impl FnOnce() -> u64,
) -> Option<Range<u64>> {
    let needs_decoding = || {
        let mut units = cover.steps.iter().filter_map(|step| step.unit());
        units.any(|unit| unit.codec != Codec::Stored)
    };
    let share = match miss {
        Miss::Fault if needs_decoding() => return None,
        Miss::Fault => DENSE_FAULTS_SHARE,
        Miss::Read => DENSE_READS_SHARE,
    };
    // The first two misses of a small file are no sign of anything.
    if cached < cover.size / share || cached < 2 * cover.locked() {
        return None;
    }
    if cover.size > memory() / DENSE_FILE_MEMORY_SHARE {
        return None;
    }
    let len = 1 << cached.min(WINDOW_PER_WORKER).ilog2();
    let start = cover.kept.start - cover.kept.start % len;
    Some(start..(start + len).min(cover.size.next_multiple_of(cover.page)))
}
