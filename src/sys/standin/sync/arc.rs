// SPDX-License-Identifier: GPL-2.0

//! Shared ownership.

use core::marker::PhantomData;
use core::ops::Deref;
use core::ptr::NonNull;

use crate::alloc::{AllocError, Flags, KBox};
use crate::c;
use crate::init::{from_closure, InPlaceInit, PinInit};
use crate::types::Opaque;

struct Counted<T> {
    /// It saturates where a plain counter would wrap.
    references: Opaque<c::refcount_t>,
    value: T,
}

/// Owns a `T` together with its clones. The value never moves.
///
/// # Invariants
///
/// The pointer comes from [`KBox::into_raw`], and this `Arc` is one of the counted references.
pub struct Arc<T>(NonNull<Counted<T>>, PhantomData<Counted<T>>);

// SAFETY: Another thread may get `&T`, and may be the one to drop it.
unsafe impl<T: Send + Sync> Send for Arc<T> {}
// SAFETY: A shared `Arc` can be cloned, which comes to the same.
unsafe impl<T: Send + Sync> Sync for Arc<T> {}

impl<T> Unpin for Arc<T> {}

impl<T> Arc<T> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        Self::pin_init(value, flags).map_err(|_| AllocError)
    }

    /// Whether both own the same value.
    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        this.0 == other.0
    }

    fn counted(&self) -> &Counted<T> {
        // SAFETY: By the invariant, the box outlives `self`.
        unsafe { self.0.as_ref() }
    }
}

impl<T> InPlaceInit<T> for Arc<T> {
    type PinnedSelf = Self;

    #[inline]
    fn pin_init(init: impl PinInit<T>, flags: Flags) -> crate::error::Result<Self> {
        // SAFETY: The closure initialises both fields, in a slot that it may write. An `Arc` never
        // gives `&mut T`, and drops the value in its box, so the value stays pinned.
        unsafe {
            let counted = from_closure(|slot: *mut Counted<T>| {
                c::zrofs_standin_refcount_set((&raw mut (*slot).references).cast(), 1);
                init.__pinned_init(&raw mut (*slot).value);
            });
            let counted = core::pin::Pin::into_inner_unchecked(KBox::pin_init(counted, flags)?);
            let counted = NonNull::new_unchecked(KBox::into_raw(counted));
            Ok(Self(counted, PhantomData))
        }
    }
}

impl<T> Deref for Arc<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.counted().value
    }
}

impl<T> AsRef<T> for Arc<T> {
    fn as_ref(&self) -> &T {
        self
    }
}

impl<T> Clone for Arc<T> {
    fn clone(&self) -> Self {
        // SAFETY: By the invariant, the count is alive and above zero.
        unsafe { c::zrofs_standin_refcount_inc(self.counted().references.get()) };
        Self(self.0, PhantomData)
    }
}

impl<T> Drop for Arc<T> {
    fn drop(&mut self) {
        // No Rust reference may be held across the decrement, after which another thread may free.
        let references = self.counted().references.get();
        // SAFETY: By the invariant, the count is alive and includes us.
        if unsafe { c::zrofs_standin_refcount_dec_and_test(references) } {
            // SAFETY: By the invariant, and no other reference is left. The test orders their last
            // uses before this.
            drop(unsafe { KBox::from_raw(self.0.as_ptr()) });
        }
    }
}
