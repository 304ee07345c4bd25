// SPDX-License-Identifier: GPL-2.0

//! Getting folios from a mapping.

use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::{addr_of, NonNull};

use kernel::error::from_err_ptr;
use kernel::prelude::*;

use super::folio::{view, Filled, Folio, Unfilled};
use super::memory::patience_for;
use super::{c, empty_table, tag, MAX_MAPPING, PAGE};

/// The largest folio worth having. A reader waits for a whole folio, so a larger one delays it.
const MAX_FOLIO: u64 = 256 << 10;

/// Past this, the end of a folio would not fit in a mapping.
pub(super) const LAST_POSITION: u64 = MAX_MAPPING - MAX_FOLIO;

/// What every mapping of ours needs. Without these, the core takes a tag for buffer heads.
pub(super) const FOLIO_OPERATIONS: c::address_space_operations = c::address_space_operations {
    release_folio: Some(release_folio),
    invalidate_folio: Some(invalidate_folio),
    #[cfg(CONFIG_MIGRATION)]
    migrate_folio: Some(c::filemap_migrate_folio),
    ..empty_table!()
};

/// # Safety
///
/// The folio is locked.
unsafe extern "C" fn release_folio(folio: *mut c::folio, _: c::gfp_t) -> bool {
    // SAFETY: By the contract.
    unsafe { tag::detach(folio) };
    true
}

/// # Safety
///
/// The folio is locked.
unsafe extern "C" fn invalidate_folio(folio: *mut c::folio, _: usize, _: usize) {
    // SAFETY: By the contract.
    unsafe { tag::detach(folio) }
}

/// Has a new mapping hold only folios that we can address, of up to [`MAX_FOLIO`].
///
/// # Safety
///
/// The inode is new, and has its own mapping.
pub(super) unsafe fn set_up_mapping(inode: *mut c::inode) {
    // SAFETY: By the contract.
    unsafe {
        // Elsewhere this would only keep the folios out of the movable zone.
        #[cfg(CONFIG_HIGHMEM)]
        c::inode_nohighmem(inode);
        c::zrofs_mapping_set_max_folio((*inode).i_mapping, MAX_FOLIO as usize);
    }
}

/// What a search for a folio to fill came up with.
pub(crate) enum Found {
    /// A folio that is the caller's to fill.
    Unfilled(Unfilled),
    /// A folio that somebody has filled.
    Filled(Folio),
}

/// The page cache of one of our inodes.
///
/// # Invariants
///
/// The mapping is alive for `'a` and belongs to an inode of this module. It has the
/// [`FOLIO_OPERATIONS`], allocates no high memory, and is never truncated before its inode is
/// evicted.
#[derive(Clone, Copy)]
pub(crate) struct Mapping<'a>(*mut c::address_space, PhantomData<&'a ()>);

impl Mapping<'_> {
    /// # Safety
    ///
    /// `mapping` meets the invariant.
    pub(super) unsafe fn from_raw(mapping: *mut c::address_space) -> Self {
        Self(mapping, PhantomData)
    }

    #[inline]
    fn get(self, position: u64, flags: u32, size: u64) -> Result<Folio> {
        if position > LAST_POSITION {
            return Err(EFBIG);
        }
        let index = (position / PAGE) as usize;
        let gfp = patience_for(size);
        // SAFETY: By the invariant. The result is a reference or an error pointer.
        let folio = unsafe { c::zrofs_filemap_get_folio(self.0, index, flags, size as usize, gfp) };
        NonNull::new(from_err_ptr(folio)?).map(Folio).ok_or(ENOENT)
    }

    /// The folio at `position`, if it is there and up to date. This counts as a use of it.
    #[inline]
    pub(crate) fn filled(self, position: u64) -> Option<Filled> {
        self.get(position, c::FGP_ACCESSED, 0).ok()?.filled()
    }

    /// About how many bytes its folios have.
    pub(crate) fn cached(self) -> u64 {
        // SAFETY: By the invariant. The count is only a hint, so it needs no lock.
        unsafe { addr_of!((*self.0).nrpages).read_volatile() as u64 * PAGE }
    }

    /// Whether there is a folio at `position`, in any state.
    pub(crate) fn contains(self, position: u64) -> bool {
        self.get(position, 0, 0).is_ok()
    }

    /// Whether there is a folio at `position` that is being read, or has failed.
    #[inline]
    pub(crate) fn is_unfilled(self, position: u64) -> bool {
        let folio = self.get(position, 0, 0);
        folio.is_ok_and(|folio| folio.filled().is_none())
    }

    /// Waits until the folio at `position` is not being read, if there is one.
    pub(crate) fn wait_for(self, position: u64) {
        if let Ok(folio) = self.get(position, c::FGP_LOCK, 0) {
            // SAFETY: `FGP_LOCK` returns the folio locked.
            unsafe { c::folio_unlock(folio.0.as_ptr()) }
        }
    }

    /// Tells it from every other mapping that is alive.
    pub(crate) fn id(self) -> usize {
        self.0 as usize
    }

    /// Finds the folio at `position` or makes one of up to `size` bytes, and waits for its lock.
    /// Whoever holds several takes them in ascending order.
    pub(crate) fn lock(self, position: u64, size: u64) -> Result<Found> {
        let folio = self.get(position, c::FGP_LOCK | c::FGP_CREAT, size)?;
        // SAFETY: `FGP_LOCK` returns the folio locked and still in the mapping.
        Ok(unsafe { Self::sort(folio) })
    }

    /// Takes or makes an unfilled folio that starts at `position` and has up to `size` bytes, if that
    /// is easy. It never waits for a lock, so it may be called in any order.
    pub(crate) fn try_claim(self, position: u64, size: u64) -> Option<Unfilled> {
        // With `FGP_CREAT` too, this would forbid reclaim and fail in any cgroup at its limit.
        match self.get(position, c::FGP_LOCK | c::FGP_NOWAIT, 0) {
            // SAFETY: `FGP_LOCK` returns the folio locked and still in the mapping.
            Ok(folio) => match unsafe { Self::sort(folio) } {
                Found::Unfilled(folio) => {
                    let range = folio.range();
                    (range.start == position && range.end - position <= size).then_some(folio)
                }
                Found::Filled(_) => None,
            },
            Err(error) if error == ENOENT => self.insert_up_to(position, size),
            Err(_) => None,
        }
    }

    fn insert_up_to(self, position: u64, size: u64) -> Option<Unfilled> {
        let mut order = (size / PAGE)
            .max(1)
            .ilog2()
            .min((position / PAGE).trailing_zeros());
        order = order.min(self.max_order());
        loop {
            match self.insert(position, order) {
                Ok(folio) => return Some(folio),
                Err(_) => order = order.checked_sub(1)?,
            }
        }
    }

    fn max_order(self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { c::zrofs_mapping_max_folio_order(self.0) }
    }

    fn insert(self, position: u64, order: u32) -> Result<Unfilled> {
        // SAFETY: By the invariant.
        let gfp = unsafe { c::zrofs_readahead_gfp_mask(self.0) };
        // SAFETY: The order is one that the mapping allows.
        let folio = unsafe { c::zrofs_filemap_alloc_folio(gfp, order) };
        let folio = NonNull::new(folio).map(Folio).ok_or(ENOMEM)?;
        let index = (position / PAGE) as usize;
        // SAFETY: The folio is new, and the index is aligned to its order.
        kernel::error::to_result(unsafe {
            c::filemap_add_folio(self.0, folio.0.as_ptr(), index, gfp)
        })?;
        // SAFETY: `filemap_add_folio` has locked the folio and put it in the mapping.
        Ok(unsafe { Unfilled::from_locked(folio.0) })
    }

    /// As [`lock`](Self::lock), but a filled folio is thrown out and replaced. Those who hold it
    /// keep its bytes.
    pub(crate) fn replace(self, position: u64, size: u64) -> Result<Unfilled> {
        loop {
            let folio = self.get(position, c::FGP_LOCK | c::FGP_CREAT, size)?;
            // SAFETY: We hold the folio's lock, and it is in this mapping.
            unsafe {
                if !view(folio.0).uptodate {
                    return Ok(Unfilled::from_locked(folio.0));
                }
                self.remove_locked(&folio);
            }
            super::task::pause()?;
        }
    }

    /// Takes a folio of this mapping out of it.
    pub(crate) fn remove(self, folio: Unfilled) {
        let reference = folio.reference();
        folio.into_raw();
        // SAFETY: `into_raw` has handed us the lock.
        unsafe { self.remove_locked(&reference) }
    }

    /// # Safety
    ///
    /// The caller hands over the folio's lock.
    unsafe fn remove_locked(self, folio: &Folio) {
        // SAFETY: The folio is locked; the call leaves one of another mapping alone.
        unsafe {
            c::zrofs_generic_error_remove_folio(self.0, folio.0.as_ptr());
            c::folio_unlock(folio.0.as_ptr());
        }
    }

    /// # Safety
    ///
    /// The caller hands over the lock of `folio`, which is in a mapping.
    unsafe fn sort(folio: Folio) -> Found {
        // SAFETY: By the contract.
        unsafe {
            if !view(folio.0).uptodate {
                return Found::Unfilled(Unfilled::from_locked(folio.0));
            }
            c::folio_unlock(folio.0.as_ptr());
        }
        Found::Filled(folio)
    }

    /// Throws out the folios from the start of `range` on, until one is missing or locked.
    /// Those who hold them keep their bytes.
    pub(crate) fn discard(self, range: Range<u64>) {
        let mut position = range.start;
        while position < range.end {
            let Ok(folio) = self.get(position, c::FGP_LOCK | c::FGP_NOWAIT, 0) else {
                return;
            };
            // SAFETY: `FGP_LOCK` returns the folio locked and still in the mapping.
            unsafe {
                let view = view(folio.0);
                position = view.pos + view.size as u64;
                self.remove_locked(&folio);
            }
        }
    }

    /// Drops the pages wholly within `range` that nobody is using.
    pub(crate) fn forget(self, range: Range<u64>) {
        let (first, end) = (
            range.start.div_ceil(PAGE),
            range.end.min(MAX_MAPPING) / PAGE,
        );
        if first < end {
            // SAFETY: By the invariant. The call skips folios that are locked or held.
            unsafe { c::invalidate_mapping_pages(self.0, first as usize, end as usize - 1) };
        }
    }
}
