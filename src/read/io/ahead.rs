// SPDX-License-Identifier: GPL-2.0

//! Fetching stored bytes that nobody has asked for yet: around a miss, or as a profile says.
//!
//! They wait in a page cache, not decoded, and reclaim may take them at any time.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use kernel::prelude::{InPlaceInit, GFP_KERNEL};
use kernel::sync::{new_spinlock, Arc};

use super::backing::{Backing, Medium};
use crate::format::Result;
use crate::read::counters::{Counter, Purpose};
use crate::read::plan::unused::Unused;
use crate::read::plan::Locality;
use crate::sys::cgroup::MemoryLimit;
use crate::sys::folio::Filled;
use crate::sys::memory::without_fs_reclaim;
use crate::sys::{task, PAGE};

/// The stack that a miss may take on 32-bit ARM, with reclaim below it. EROFS can nest its metadata
/// three deep, and the caller may be deep in an overlay already.
pub(in crate::read) const STACK_TO_FETCH: usize = 2688;

impl Backing {
    /// Whether the bytes around a miss are fetched too.
    #[inline]
    pub(in crate::read) fn fetches_around(&self) -> bool {
        self.fetch_around.width() != 0 && !self.is_replaying()
    }

    /// Starts on the `pages` that are absent. Returns their bytes, and where the last run ends.
    fn start_ahead(&self, pages: Range<u64>, purpose: Purpose) -> (u64, Option<u64>) {
        let make = || Arc::pin_init(new_spinlock!(Unused::new()?), GFP_KERNEL).ok();
        let (mut bytes, mut end) = (0, None);
        if let Some(unused) = self.unused.get_or_make(make) {
            self.start_pages(pages, purpose, |run| {
                self.counters.add(Counter::Ahead, run.end - run.start);
                unused.lock().add(&run);
                (bytes, end) = (bytes + (run.end - run.start), Some(run.end));
            });
        }
        (bytes, end)
    }

    /// Fetches the regions around the pages of `miss`, whose own request has been made.
    #[inline(never)]
    pub(in crate::read) fn fetch_around(&self, miss: Range<u64>) {
        // If these were fetched ahead, reclaim has wasted them.
        self.unused.get().map(|unused| unused.lock().take(&miss));
        let memory = || MemoryLimit::current().bytes;
        let Some(regions) = self
            .fetch_around
            .regions(&miss, self.stopwatch().reads(), memory)
        else {
            return;
        };
        // Merged with the rest, the miss would end only with them.
        task::unplug();
        let start = task::nanoseconds();
        let after = self.start_ahead(miss.end..regions.end, Purpose::Around);
        let first = regions.start.max(self.origin);
        let before = self.start_ahead(first - first % PAGE..miss.start, Purpose::Around);

        // Only a wait tells when an image file's bytes have arrived.
        if self.fetch_around.wants_timing(self.block().is_none()) {
            let wanted = miss.end - miss.start;
            let all = (wanted + after.0 + before.0, before.1.or(after.1));
            for (bytes, end) in [(wanted, Some(miss.end)), all] {
                if end.is_some_and(|end| self.wait_for(end - PAGE)) {
                    let microseconds = (task::nanoseconds().saturating_sub(start)) / 1000;
                    let microseconds = microseconds.try_into().unwrap_or(u32::MAX);
                    self.fetch_around.observe(bytes, microseconds);
                }
            }
        }
    }

    /// Starts on `range`, which is about to be read, and on the bytes around it if those are fetched.
    #[inline]
    pub(in crate::read) fn expect(&self, range: Range<u64>) {
        if self.fetches_around() {
            without_fs_reclaim(|| self.will_need(range).map(|miss| self.fetch_around(miss)));
        }
    }

    /// As [`chunk`](Self::chunk), for metadata.
    #[inline]
    pub(in crate::read) fn metadata(&self, position: u64, locality: Locality) -> Result<Filled> {
        let page = position..position + 1;
        if self.note_use(&page) {
            self.fetch_around.saved_a_wait();
        }
        self.cached_chunk(position).map(Ok).unwrap_or_else(|| {
            task::require_stack(STACK_TO_FETCH)?;
            self.expect(page);
            self.chunk(position, locality)
        })
    }

    /// Notes that `range` is about to be read. Returns whether that is the first use of bytes that
    /// were fetched ahead.
    #[inline]
    pub(in crate::read) fn note_use(&self, range: &Range<u64>) -> bool {
        let Some(unused) = self.unused.get() else {
            return false;
        };
        let taken = unused.lock().take(range);
        let has = |position| match &self.medium {
            Medium::Block(_) | Medium::Flash(..) => self.cache.mapping().contains(position),
            Medium::File(file) => file.has(position),
        };
        let is_use = taken != 0 && (has(range.start) || has(range.end - 1));
        if is_use {
            self.counters.add(Counter::AheadUsed, taken);
        }
        is_use
    }

    /// Notes that fetching ahead has spared a reader a wait.
    pub(in crate::read) fn saved_a_wait(&self) {
        self.fetch_around.saved_a_wait();
    }

    /// Starts on a range that a profile names. A device that is memory has nothing to wait for.
    pub(in crate::read) fn replay(&self, range: Range<u64>) {
        if self.dax.is_some() {
            return;
        }
        let pages = range.start - range.start % PAGE..range.end.next_multiple_of(PAGE);
        without_fs_reclaim(|| self.start_ahead(pages, Purpose::Replay));
    }

    /// Waits for the page at `position`, if it has been asked for. Returns whether it seems to be there.
    pub(in crate::read) fn wait_for(&self, position: u64) -> bool {
        match &self.medium {
            Medium::Block(_) | Medium::Flash(..) => {
                self.cache.mapping().wait_for(position);
                true
            }
            Medium::File(file) => {
                file.has(position) && file.read(position, &mut [0], || ()).is_ok()
            }
        }
    }

    /// Counts a replay in, or out.
    pub(super) fn set_replaying(&self, is_replaying: bool) {
        match is_replaying {
            true => self.replays.fetch_add(1, Relaxed),
            false => self.replays.fetch_sub(1, Relaxed),
        };
    }
}
