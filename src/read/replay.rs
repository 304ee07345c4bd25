// SPDX-License-Identifier: GPL-2.0

//! Fetching the stored bytes that a profile names.

use core::ops::Range;

use super::decode::Image;
use super::io::Backing;
use super::plan::tuning::{REPLAY_BYTES, REPLAY_MEMORY_SHARE, REPLAY_RANGES, WINDOW_MEMORY_SHARE};
use crate::format::Location;
use crate::sys::PAGE;

/// Fetches `ranges` in order, for as long as `goes_on`, and within a share of `memory`. Those that the
/// image lacks are left out.
pub(crate) fn fetch<I: Iterator<Item = (Location, u64)>>(
    image: &Image,
    ranges: impl Fn() -> I,
    memory: u64,
    goes_on: impl Fn() -> bool,
) {
    // Pages that are being read cannot be reclaimed.
    let most = REPLAY_BYTES.min(memory / WINDOW_MEMORY_SHARE).max(PAGE) / PAGE * PAGE;
    let pieces = || {
        let located = ranges().filter_map(|(at, len)| image.locate_stored(at, len).ok());
        located.flat_map(move |(backing, bytes)| {
            let starts = (bytes.start - bytes.start % PAGE..bytes.end).step_by(most as usize);
            starts.map(move |start| (backing, start..(start + most).min(bytes.end)))
        })
    };
    let len = |piece: &(&Backing, Range<u64>)| (piece.1.end - piece.1.start).next_multiple_of(PAGE);

    let (mut oldest, mut count, mut bytes) = (pieces(), 0, 0);
    let mut allowance = memory / REPLAY_MEMORY_SHARE;
    for piece in pieces().take_while(|_| goes_on()) {
        let Some(left) = allowance.checked_sub(len(&piece)) else {
            return;
        };
        (allowance, count, bytes) = (left, count + 1, bytes + len(&piece));
        while count > REPLAY_RANGES || bytes > most {
            let Some(done) = oldest.next() else {
                return;
            };
            done.0.wait_for(done.1.end - 1);
            (count, bytes) = (count - 1, bytes - len(&done));
        }
        piece.0.replay(piece.1);
    }
}
