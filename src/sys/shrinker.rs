// SPDX-License-Identifier: GPL-2.0

//! Giving memory back when the kernel runs short.

use core::ptr::NonNull;

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::Arc;

use super::c;

/// Something that holds objects it can do without. Neither method may allocate.
pub(crate) trait Shrink: Send + Sync {
    /// How many objects could be freed.
    fn count(&self) -> usize;

    /// Frees up to `wanted` objects, and returns how many it freed.
    fn shrink(&self, wanted: usize) -> usize;
}

/// Keeps a [`Shrink`] registered with reclaim.
///
/// # Invariants
///
/// This value owns `shrinker`, whose private data points to the target.
pub(crate) struct Shrinker<T: Shrink> {
    shrinker: NonNull<c::shrinker>,
    _target: Arc<T>,
}

// SAFETY: A shrinker may be freed on any thread, and `T` is `Send` and `Sync`.
unsafe impl<T: Shrink> Send for Shrinker<T> {}
// SAFETY: A shared reference allows nothing.
unsafe impl<T: Shrink> Sync for Shrinker<T> {}

impl<T: Shrink> Shrinker<T> {
    /// Registers `target`.
    pub(crate) fn new(target: Arc<T>) -> Result<Self> {
        // SAFETY: The call has no preconditions.
        let shrinker = unsafe { c::zrofs_shrinker_alloc() };
        let mut shrinker = NonNull::new(shrinker).ok_or(ENOMEM)?;
        // SAFETY: Nobody else knows the shrinker yet.
        let fields = unsafe { shrinker.as_mut() };
        fields.count_objects = Some(Self::count_objects);
        fields.scan_objects = Some(Self::scan_objects);
        // The objects are few, large and cheap to make again, so any pressure should reach them.
        fields.seeks = 0;
        fields.batch = 1;
        let private = core::ptr::from_ref::<T>(&target).cast_mut().cast();
        let this = Self {
            shrinker,
            _target: target,
        };
        // SAFETY: The first step completes the shrinker. It may be freed without being registered.
        to_result(unsafe {
            *c::zrofs_shrinker_private(shrinker.as_ptr()) = private;
            c::zrofs_shrinker_register(shrinker.as_ptr())
        })?;
        Ok(this)
    }

    /// # Safety
    ///
    /// `shrinker` belongs to a live `Self`.
    unsafe extern "C" fn count_objects(
        shrinker: *mut c::shrinker,
        _: *mut c::shrink_control,
    ) -> usize {
        // SAFETY: By the contract and the invariant.
        let target = unsafe { &*(*c::zrofs_shrinker_private(shrinker)).cast::<T>() };
        // Reclaim asks for half of the count, which for a last object would be nothing.
        target.count().saturating_mul(2)
    }

    /// # Safety
    ///
    /// `shrinker` belongs to a live `Self`, and `control` is valid.
    unsafe extern "C" fn scan_objects(
        shrinker: *mut c::shrinker,
        control: *mut c::shrink_control,
    ) -> usize {
        // SAFETY: By the contract and the invariant.
        unsafe {
            (*(*c::zrofs_shrinker_private(shrinker)).cast::<T>()).shrink((*control).nr_to_scan)
        }
    }
}

impl<T: Shrink> Drop for Shrinker<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The call waits for running callbacks; the target goes after it.
        unsafe { c::zrofs_shrinker_free(self.shrinker.as_ptr()) }
    }
}
