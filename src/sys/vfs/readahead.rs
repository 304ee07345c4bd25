// SPDX-License-Identifier: GPL-2.0

//! The folios that the page cache wants read ahead.

use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::{addr_of, addr_of_mut, NonNull};

use crate::sys::folio::Unfilled;
use crate::sys::{c, PAGE};

/// A readahead window, and the state of the open file that asked for it.
///
/// The core reads and writes that state with no lock, as it is only a hint, and so do we.
///
/// # Invariants
///
/// `control` is the request that `readahead` is serving, for `'a`.
pub(crate) struct Readahead<'a> {
    control: *mut c::readahead_control,
    range: Range<u64>,
    /// A snapshot of the file's state.
    state: c::file_ra_state,
    _call: PhantomData<&'a mut ()>,
}

impl Readahead<'_> {
    /// # Safety
    ///
    /// `control` meets the invariant.
    pub(super) unsafe fn from_raw(control: *mut c::readahead_control) -> Self {
        // SAFETY: By the contract.
        unsafe {
            let start = (*control)._index as u64 * PAGE;
            Self {
                control,
                range: start..start + u64::from((*control)._nr_pages) * PAGE,
                state: (*control).ra.read_volatile(),
                _call: PhantomData,
            }
        }
    }

    /// The bytes of the file that the window's folios cover.
    pub(crate) fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// Takes the next folio. The core unlocks any that are left.
    pub(crate) fn next_folio(&mut self) -> Option<Unfilled> {
        // SAFETY: By the invariant. Readahead folios are new, in the mapping, and locked for us.
        unsafe {
            NonNull::new(c::zrofs_readahead_folio(self.control)).map(|f| Unfilled::from_locked(f))
        }
    }

    /// The `start`, `size` and `async_size` of the latest window that the core chose, in bytes. That
    /// is this window, unless this is just what somebody asked for.
    pub(crate) fn latest_window(&self) -> (u64, u64, u64) {
        let state = &self.state;
        (
            (state.start as u64).saturating_mul(PAGE),
            u64::from(state.size) * PAGE,
            u64::from(state.async_size) * PAGE,
        )
    }

    /// Changes [`latest_window`](Self::latest_window). All the folios must have been taken: Linux
    /// 6.12 subtracts those that are left.
    pub(crate) fn set_latest_window(&mut self, start: u64, size: u64, async_size: u64) {
        // Another thread may have moved it on meanwhile.
        if (start, size, async_size) == self.latest_window() {
            return;
        }
        let pages = |bytes: u64| u32::try_from(bytes / PAGE).unwrap_or(u32::MAX);
        // SAFETY: By the invariant, the state is alive.
        unsafe {
            let live = (*self.control).ra;
            addr_of_mut!((*live).start).write_volatile((start / PAGE) as usize);
            addr_of_mut!((*live).size).write_volatile(pages(size));
            addr_of_mut!((*live).async_size).write_volatile(pages(async_size));
        }
    }

    /// Has the core choose the next windows as for a new reader. All the folios must have been taken.
    pub(crate) fn start_over(&mut self) {
        self.set_latest_window(self.range.start, 0, 0);
        // SAFETY: By the invariant, the state is alive.
        self.state.ra_pages = unsafe { addr_of!((*(*self.control).ra).ra_pages).read_volatile() };
        self.set_limit(self.limit().min(self.default_limit()));
    }

    /// Where the last `read` of this open file ended. Page faults do not count.
    pub(crate) fn last_read(&self) -> Option<u64> {
        u64::try_from(self.state.prev_pos).ok()
    }

    /// Whether the open file has had `POSIX_FADV_RANDOM`.
    #[inline]
    pub(crate) fn is_advised_random(&self) -> bool {
        // SAFETY: By the invariant, the request is alive, and its caller holds its file, if it has
        // one. `fadvise` may change the mode meanwhile, and the core reads it with no lock too.
        unsafe {
            let file = (*self.control).file;
            !file.is_null() && addr_of!((*file).f_mode).read_volatile() & c::FMODE_RANDOM != 0
        }
    }

    /// Whether the window is for a `read` that [helps](super::FileSystem::help_readahead). With several
    /// threads on one open file, it may be wrong.
    #[inline]
    pub(crate) fn has_helper(&self) -> bool {
        // SAFETY: By the invariant, the request is alive, and its caller holds its file, if it has
        // one. `read_iter` marks that with no lock.
        unsafe {
            let file = (*self.control).file;
            !file.is_null() && !addr_of!((*file).private_data).read_volatile().is_null()
        }
    }

    /// The widest window that the core will choose for this open file.
    pub(crate) fn limit(&self) -> u64 {
        u64::from(self.state.ra_pages) * PAGE
    }

    /// What [`limit`](Self::limit) starts as.
    pub(crate) fn default_limit(&self) -> u64 {
        // SAFETY: By the invariant, the mapping has its inode.
        unsafe { c::zrofs_inode_ra_pages((*(*self.control).mapping).host) as u64 * PAGE }
    }

    /// Changes [`limit`](Self::limit).
    pub(crate) fn set_limit(&mut self, bytes: u64) {
        let pages = u32::try_from(bytes / PAGE).unwrap_or(self.state.ra_pages);
        // `fadvise` may have changed it meanwhile.
        if pages != self.state.ra_pages {
            // SAFETY: By the invariant, the state is alive.
            unsafe { addr_of_mut!((*(*self.control).ra).ra_pages).write_volatile(pages) }
        }
    }
}
