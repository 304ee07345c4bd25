// SPDX-License-Identifier: GPL-2.0

//! What a window is for, and how wide the next one is.
//!
//! A reader that proves sequential gets a window that keeps all CPUs busy. Any other keeps the
//! device's default, to which `dense` may add.

use core::ffi::CStr;
use core::ops::Range;

use super::tuning::{MIN_WINDOW, WINDOW_MEMORY_SHARE, WINDOW_PER_WORKER, WINDOW_WORKERS};
use crate::format::limits;

/// Why the page cache wants a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// `read_folio`, mostly after a failure. Each extent is read alone, so that a bad sector fails
    /// no neighbour.
    Retry,
    /// It is just what somebody asked for.
    Demand,
    /// The reader waits for some of it, and the core expects more reads nearby.
    Sync,
    /// The reader is still busy with earlier folios, and waits for none of these.
    Async,
}

impl Kind {
    /// Whether the core chose the window's size.
    pub fn is_speculative(self) -> bool {
        matches!(self, Self::Sync | Self::Async)
    }
}

/// A run of a file's folios that the page cache wants filled.
#[derive(Clone, Debug)]
pub struct Window {
    /// Whole pages, and at least one.
    pub bytes: Range<u64>,
    /// Why it is wanted.
    pub kind: Kind,
    /// The page fault that it lies around, if that is what it is for.
    pub fault: Option<u64>,
    /// Whether its reader runs batches that it would otherwise wait for.
    pub has_helper: bool,
}

impl Window {
    /// Its first `len` bytes, or those from its fault on.
    pub fn narrowed(&self, len: u64) -> Self {
        let fault = self.fault.filter(|fault| self.bytes.contains(fault));
        let start = fault.unwrap_or(self.bytes.start);
        Self {
            bytes: start..self.bytes.end.min(start.saturating_add(len)),
            ..*self
        }
    }
}

/// How a reader came to want pages out of order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// A page fault.
    Fault,
    /// A small `read`.
    Read,
}

/// What there is to read with.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// How many workers may run at once.
    pub workers: usize,
    /// The bytes of locked folios that already wait for them.
    pub backlog: u64,
    /// The bytes of memory that the reader may use.
    pub memory: u64,
}

/// An open file's `file_ra_state`, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State {
    /// Where the latest window that the core chose starts.
    pub start: u64,
    /// Its size. The next window follows it, and is no smaller.
    pub size: u64,
    /// How far before its end the reader sets off the next window.
    pub async_size: u64,
    /// `ra_pages`: the size that the core lets windows grow to.
    pub limit: u64,
    /// The device's `ra_pages`, which `limit` starts as.
    pub default_limit: u64,
    /// `prev_pos`: where the last `read` ended. Page faults do not count.
    pub last_read: Option<u64>,
}

/// Whether the core's latest window, of `size` bytes, was set off by a reader who has yet to reach it.
#[inline]
pub fn runs_ahead(size: u64, async_size: u64) -> bool {
    size != 0 && async_size == size
}

impl State {
    /// Tells what the core wants `bytes` for.
    #[inline]
    pub fn window(&self, bytes: Range<u64>, page: u64) -> Window {
        let kind = match self.size != 0 && self.start == bytes.start {
            false => Kind::Demand,
            true if runs_ahead(self.size, self.async_size) => Kind::Async,
            true => Kind::Sync,
        };
        let part = |divisor: u64| self.size / page / divisor * page;
        // A window at the start of the file may have been moved there.
        let is_around = self.size == self.limit && self.async_size == part(4) && self.start != 0;
        let fault = is_around.then(|| self.start.saturating_add(part(2)));
        Window {
            bytes,
            kind,
            fault,
            has_helper: false,
        }
    }

    /// What `window` is for, if it is for an access out of order.
    #[inline]
    pub fn miss(&self, window: &Window) -> Option<Miss> {
        let len = window.bytes.end - window.bytes.start;
        match window.kind {
            // Linux 7.3 gives a fault on code no part to read ahead.
            Kind::Sync if window.fault.is_some() || self.async_size == 0 => Some(Miss::Fault),
            Kind::Demand if len <= self.default_limit.min(MIN_WINDOW) => Some(Miss::Read),
            _ => None,
        }
    }

    /// Names the access that `window` is for, as the tracepoint shows it.
    pub fn access(&self, window: &Window) -> &'static CStr {
        match (self.miss(window), window.kind) {
            (Some(Miss::Fault), _) => c"fault",
            (Some(Miss::Read), _) => c"random",
            (None, Kind::Sync) => c"sequential",
            (None, Kind::Async) => c"ahead",
            (None, Kind::Demand | Kind::Retry) => c"demand",
        }
    }

    /// Sets the limit of the windows after this one. Only a sequential reader costs a `capacity`.
    #[inline]
    pub fn adapt(&mut self, window: &Window, capacity: impl FnOnce() -> Capacity) {
        if window.kind != Kind::Async {
            // `POSIX_FADV_SEQUENTIAL` doubles the default.
            if self.limit > 2 * self.default_limit {
                self.limit = self.default_limit;
            }
        } else if self.is_sequential(window.bytes.start) {
            self.limit = self.sequential_limit(capacity());
            self.keep_last(self.limit);
        }
    }

    fn is_sequential(&self, start: u64) -> bool {
        // The window before this one may have been stretched by a unit.
        let near = 2 * self.limit + u64::from(limits::UNIT_DECODED);
        self.last_read
            .is_some_and(|read| read >= start / 4 && read.saturating_add(near) >= start)
    }

    fn sequential_limit(&self, capacity: Capacity) -> u64 {
        // Powers of two keep windows on the alignment that large folios need.
        let round_down = |bytes: u64| 1 << bytes.max(1).ilog2();
        let workers = capacity
            .workers
            .clamp(*WINDOW_WORKERS.start(), *WINDOW_WORKERS.end());
        let affordable: u64 = round_down(capacity.memory / WINDOW_MEMORY_SHARE);
        let widest = affordable.min(round_down(WINDOW_PER_WORKER * workers as u64));
        // With several readers, the workers have enough to do, and locked folios cannot be reclaimed.
        let wanted = match capacity.backlog > widest {
            true => widest.min(self.limit / 2),
            false => widest,
        };
        wanted.max(self.default_limit.min(affordable.max(MIN_WINDOW)))
    }

    /// Notes that a speculative window is being read up to `end`, so that the next starts there.
    ///
    /// The core goes past the limit for one large `read`, and for huge pages. That size is passed
    /// on to the next window, but not what a unit has added to it.
    #[inline]
    pub fn advance(&mut self, end: u64) {
        let most = self.size.max(self.limit);
        let extra = end.saturating_sub(self.start.saturating_add(self.size));
        self.size += extra;
        self.async_size += extra;
        self.keep_last(most);
    }

    /// The core never makes a window smaller than the one before, whatever the limit. So it is told
    /// of only the last bytes of this one. Its end, and the place that sets off the next, stay.
    fn keep_last(&mut self, bytes: u64) {
        let excess = self.size.saturating_sub(bytes);
        self.start = self.start.saturating_add(excess);
        self.size -= excess;
    }
}
