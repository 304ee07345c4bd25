// SPDX-License-Identifier: GPL-2.0

//! A regular file as an image's device. It has a page cache of its own.

use core::ops::Range;

use kernel::sync::{Arc, SpinLock};

use crate::format::Result;
use crate::read::plan::DropBehind;
use crate::sys::cgroup::Cgroups;
use crate::sys::device::{File, Presence, Stopwatch};
use crate::sys::memory::without_fs_reclaim;
use crate::sys::standby::Standby;
use crate::sys::workqueue::Workqueue;
use crate::sys::{task, PAGE};

/// The threads that read a file in another image. Each layer then has a stack of its own.
pub(super) struct Detour {
    pub(super) workqueue: Workqueue,
    pub(super) standby: Arc<Standby>,
}

pub(super) struct ImageFile {
    file: File,
    detour: Option<Arc<Detour>>,
    /// Set if its pages are to go once they have been used.
    used: Option<Arc<SpinLock<DropBehind>>>,
    /// Times the reads that wait.
    pub(super) stopwatch: Stopwatch,
}

impl ImageFile {
    /// With `used`, it leaves nothing in the file's cache. Direct I/O would take the file's
    /// `i_rwsem`, which a [`File`] must not.
    pub(super) fn new(
        file: File,
        detour: Option<Arc<Detour>>,
        used: Option<Arc<SpinLock<DropBehind>>>,
    ) -> Self {
        if used.is_some() {
            file.stop_readahead();
        }
        Self {
            file,
            detour,
            used,
            stopwatch: Stopwatch::default(),
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.file.size()
    }

    /// Whether the file's cache has the page at `position`, or is getting it.
    #[inline]
    pub(super) fn has(&self, position: u64) -> bool {
        self.file.presence(position) != Presence::Absent
    }

    /// Has the file's filesystem start reading the `pages` that it lacks. `started` gets each run
    /// of those that it has started on.
    pub(super) fn start(&self, pages: Range<u64>, mut started: impl FnMut(Range<u64>)) {
        let next = |from: u64, end: u64, has: bool| {
            let mut rest = (from..end).step_by(PAGE as usize);
            rest.find(|&page| self.has(page) == has).unwrap_or(end)
        };
        let mut start = next(pages.start, pages.end, false);
        while start < pages.end {
            let run = start..next(start + PAGE, pages.end, true);
            let _ = self.on_its_stack(|| self.file.will_need(run.clone()));
            // The filesystem takes only so much at a time, and perhaps nothing.
            let end = next(start, run.end, false);
            if end == start {
                return;
            }
            started(start..end);
            start = next(end, pages.end, false);
        }
    }

    /// Fills `buffer` from `position`. It calls `missed` if that takes a new request.
    #[inline]
    pub(super) fn read(&self, position: u64, buffer: &mut [u8], missed: impl FnOnce()) -> Result {
        let bytes = position..position + buffer.len() as u64;
        let last = bytes.end.saturating_sub(1);
        let presence = self.file.presence(last);
        if presence == Presence::Ready {
            return self.copy(bytes, buffer);
        }
        let is_miss = presence == Presence::Absent;
        if is_miss {
            missed();
        }
        self.stopwatch.start(is_miss.then_some(buffer.len() as u64));
        let read = self.copy(bytes, buffer);
        self.stopwatch.stop();
        // Fetching ahead is of no use to reads that pass the file's cache by.
        if !self.has(last) {
            self.stopwatch.take_sample();
        }
        read
    }

    fn copy(&self, bytes: Range<u64>, buffer: &mut [u8]) -> Result {
        Ok(self.on_its_stack(|| {
            let read = self.file.read(bytes.start, buffer);
            let done = self.used.as_ref().map(|used| used.lock().read(bytes, PAGE));
            for pages in done.into_iter().flatten().flatten() {
                self.file.dont_need(pages);
            }
            read
        })??)
    }

    fn on_its_stack<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let Some(Detour { workqueue, standby }) = self.detour.as_deref() else {
            return Ok(task::unplugged(work));
        };
        let cgroups = Cgroups::current();
        Ok(workqueue.run_and_wait(standby, || cgroups.enter(|| without_fs_reclaim(work)))?)
    }
}
