// SPDX-License-Identifier: GPL-2.0

//! What the portable code needs from its platform, in the kernel. `library/env.rs` is the host's.

use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::alloc::flags::__GFP_NOWARN;
use kernel::prelude::*;
use kernel::sync::Arc;

pub(crate) use super::small_vec::SmallVec;

/// A failure of the device, or a fatal signal.
pub(crate) type SystemError = Error;
pub(crate) use super::errno::describe;

/// A large part of a value that is passed around often, kept off the stack.
#[derive(Clone)]
pub(crate) struct Apart<T>(Arc<T>);

/// Makes one, unless memory is short.
pub(crate) fn apart<T>(value: T) -> Option<Apart<T>> {
    Arc::new(value, GFP_KERNEL).ok().map(Apart)
}

impl<T> Deref for Apart<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: fmt::Debug> fmt::Debug for Apart<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

/// A slice on the heap, whose allocation may fail.
pub(crate) struct Buffer<T>(KVVec<T>);

impl<T> Buffer<T> {
    /// `len` default values, or `None` if memory is short.
    pub(crate) fn new(len: usize) -> Option<Self>
    where
        T: Default,
    {
        let mut items = KVVec::with_capacity(len, GFP_KERNEL | __GFP_NOWARN).ok()?;
        for item in items.spare_capacity_mut().iter_mut().take(len) {
            item.write(T::default());
        }
        let (start, _, capacity) = items.into_raw_parts();
        // SAFETY: The parts are a vector's own, and its first `len` items have just been written.
        Some(Self(unsafe { KVVec::from_raw_parts(start, len, capacity) }))
    }
}

impl<T> Default for Buffer<T> {
    fn default() -> Self {
        Self(KVVec::new())
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// A value on the heap that the first of its users makes. Until then it is one pointer.
///
/// # Invariants
///
/// The pointer is null or comes from [`KBox::into_raw`]. It changes only from null.
pub(crate) struct Lazy<T: Send + Sync>(AtomicPtr<T>, PhantomData<KBox<T>>);

impl<T: Send + Sync> Lazy<T> {
    /// The value, if it has been made.
    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        // SAFETY: By the invariant, a box lives as long as `self`.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// The value, made by `make` if need be, or `None` if memory is short.
    pub(crate) fn get_or_make(&self, make: impl FnOnce() -> Option<T>) -> Option<&T> {
        let mut value = self.0.load(Ordering::Acquire);
        if value.is_null() {
            let made = KBox::into_raw(KBox::new(make()?, GFP_KERNEL).ok()?);
            let race = self
                .0
                .compare_exchange(value, made, Ordering::AcqRel, Ordering::Acquire);
            value = race.err().unwrap_or(made);
            if value != made {
                // SAFETY: `made` comes from `into_raw` and was never published.
                drop(unsafe { KBox::from_raw(made) });
            }
        }
        // SAFETY: By the invariant, the box lives as long as `self`.
        Some(unsafe { &*value })
    }
}

impl<T: Send + Sync> Default for Lazy<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T: Send + Sync> Drop for Lazy<T> {
    fn drop(&mut self) {
        let value = *self.0.get_mut();
        if !value.is_null() {
            // SAFETY: By the invariant, this is a box, and nothing borrows it any more.
            drop(unsafe { KBox::from_raw(value) });
        }
    }
}

/// Continues a CRC-32C, with no inversion before or after.
// Only some formats use it.
#[allow(dead_code)]
#[cfg(CONFIG_CRC32)]
pub(crate) fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and the length are a slice's.
    unsafe { super::c::zrofs_crc32c(state, bytes.as_ptr().cast(), bytes.len()) }
}
