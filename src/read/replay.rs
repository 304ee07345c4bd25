// SPDX-License-Identifier: GPL-2.0

//! Fetching the stored bytes that a profile names.

use super::decode::Image;
use super::io::Backing;
use super::plan::tuning::{REPLAY_BYTES, REPLAY_MEMORY_SHARE, REPLAY_RANGES, WINDOW_MEMORY_SHARE};
use crate::env::Buffer;
use crate::format::Location;
use crate::sys::PAGE;

/// The pieces that are being fetched: each one's device, last byte and length.
struct UnderWay<'a> {
    ring: Buffer<Option<(&'a Backing, u64, u64)>>,
    next: usize,
    bytes: u64,
    /// Pages that are being read cannot be reclaimed.
    most: u64,
}

impl<'a> UnderWay<'a> {
    /// Waits for the oldest pieces until there is room for one more, and counts that in.
    fn add(&mut self, backing: &'a Backing, last: u64, len: u64) {
        for age in 0..REPLAY_RANGES {
            let slot = self.ring.get_mut((self.next + age) % REPLAY_RANGES);
            let is_in_the_way = age == 0 || self.bytes + len > self.most;
            if let Some((backing, last, len)) = slot.and_then(|it| it.take_if(|_| is_in_the_way)) {
                backing.wait_for(last);
                self.bytes -= len;
            }
        }
        if let Some(slot) = self.ring.get_mut(self.next) {
            *slot = Some((backing, last, len));
            self.bytes += len;
        }
        self.next = (self.next + 1) % REPLAY_RANGES;
    }
}

/// Fetches `ranges` in order, for as long as `goes_on`, and within a share of `memory`. Those that the
/// image lacks are left out. Gives `None` if it stops early.
pub(crate) fn fetch(
    image: &Image,
    ranges: &mut dyn Iterator<Item = (Location, u64)>,
    memory: u64,
    goes_on: &dyn Fn() -> bool,
) -> Option<()> {
    let mut under_way = UnderWay {
        ring: Buffer::new(REPLAY_RANGES)?,
        next: 0,
        bytes: 0,
        most: REPLAY_BYTES.min(memory / WINDOW_MEMORY_SHARE).max(PAGE) / PAGE * PAGE,
    };
    let mut allowance = memory / REPLAY_MEMORY_SHARE;
    for (at, len) in ranges {
        let Ok((backing, bytes)) = image.locate_stored(at, len) else {
            continue;
        };
        let mut start = bytes.start - bytes.start % PAGE;
        while start < bytes.end {
            let end = bytes.end.min(start + under_way.most);
            let len = (end - start).next_multiple_of(PAGE);
            allowance = allowance.checked_sub(len).filter(|_| goes_on())?;
            under_way.add(backing, end - 1, len);
            backing.replay(start..end);
            start = end;
        }
    }
    Some(())
}
