// SPDX-License-Identifier: GPL-2.0

//! The 64-bit number that a folio of ours can carry. 0 stands for none.
//!
//! It is the folio's `private`. Where that has 32 bits, it points to the number, which is freed after
//! a grace period, since readers do not lock the folio.

use core::ptr::NonNull;

use super::c;

/// Tags a folio. If memory is short it may stay without, as after reclaim.
///
/// # Safety
///
/// The caller may sleep, and has the lock of a folio of ours that is not up to date and has no tag.
pub(super) unsafe fn attach(folio: NonNull<c::folio>, tag: u64) {
    #[cfg(CONFIG_64BIT)]
    let private = tag as usize;
    #[cfg(not(CONFIG_64BIT))]
    // SAFETY: By the contract. Readers look at the new memory only once the folio is up to date.
    let private = unsafe {
        let boxed = c::zrofs_tag_alloc();
        if boxed.is_null() {
            return;
        }
        (*boxed).value = tag;
        boxed as usize
    };
    // SAFETY: By the contract.
    unsafe { c::zrofs_folio_attach_private(folio.as_ptr(), private) }
}

/// Takes a folio's tag away, if it has one.
///
/// # Safety
///
/// The folio is one of ours, and is locked.
pub(super) unsafe fn detach(folio: *mut c::folio) {
    // SAFETY: By the contract.
    let _private = unsafe { c::zrofs_folio_detach_private(folio) };
    #[cfg(not(CONFIG_64BIT))]
    if _private != 0 {
        // SAFETY: `attach` allocated it, and no new reader can find it.
        unsafe { c::zrofs_tag_free_rcu(_private as *mut c::zrofs_tag) }
    }
}

/// The tag of a folio whose `private` has just been seen.
///
/// # Safety
///
/// The folio is one of ours and is up to date, and the caller holds a reference to it.
#[inline]
pub(super) unsafe fn of(_folio: NonNull<c::folio>, private: usize) -> u64 {
    #[cfg(not(CONFIG_64BIT))]
    if private != 0 {
        let mut view = c::zrofs_folio_view::default();
        // SAFETY: By the contract. What the folio points to within the section outlasts that.
        return unsafe {
            c::zrofs_rcu_read_lock();
            c::zrofs_folio_view(_folio.as_ptr(), &mut view);
            let tag = NonNull::new(view.private as *mut c::zrofs_tag);
            let value = tag.map_or(0, |tag| (*tag.as_ptr()).value);
            c::zrofs_rcu_read_unlock();
            value
        };
    }
    private as u64
}
