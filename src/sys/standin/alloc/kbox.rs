// SPDX-License-Identifier: GPL-2.0

//! One value on the heap.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};
use core::pin::Pin;
use core::ptr::NonNull;

use super::{allocate, deallocate, AllocError, Allocator, Flags};
use crate::init::{InPlaceInit, PinInit};

/// Owns a `T` in memory from `A`.
///
/// # Invariants
///
/// The pointer is what `allocate` gave for one value, and that value is valid.
#[repr(transparent)]
pub struct Box<T, A: Allocator>(NonNull<T>, PhantomData<(T, A)>);

// SAFETY: The box owns its value, and any thread may free the memory.
unsafe impl<T: Send, A: Allocator> Send for Box<T, A> {}
// SAFETY: A shared box gives only `&T`.
unsafe impl<T: Sync, A: Allocator> Sync for Box<T, A> {}

impl<T, A: Allocator> Box<T, A> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        let memory = allocate::<T, A>(1, flags)?;
        // SAFETY: The memory is ours, and fits a `T`.
        unsafe { memory.write(value) };
        Ok(Self(memory, PhantomData))
    }

    /// Moves `value` to the heap, for good.
    pub fn pin(value: T, flags: Flags) -> Result<Pin<Self>, AllocError> {
        // SAFETY: Moving a box does not move its value, which it drops in place.
        Ok(unsafe { Pin::new_unchecked(Self::new(value, flags)?) })
    }

    /// Gives up the ownership.
    pub fn into_raw(this: Self) -> *mut T {
        ManuallyDrop::new(this).0.as_ptr()
    }

    /// # Safety
    ///
    /// `raw` comes from [`Box::into_raw`] on this type, and nothing else owns or borrows it.
    pub const unsafe fn from_raw(raw: *mut T) -> Self {
        // SAFETY: By the contract, it is a box's pointer.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }

    /// Moves the value off the heap.
    pub fn into_inner(this: Self) -> T {
        let memory = ManuallyDrop::new(this).0;
        // SAFETY: By the invariant. The box is not dropped, so each of these happens once.
        unsafe {
            let value = memory.read();
            deallocate::<T, A>(memory, 1);
            value
        }
    }
}

impl<T, A: Allocator> InPlaceInit<T> for Box<T, A> {
    type PinnedSelf = Pin<Self>;

    fn pin_init(init: impl PinInit<T>, flags: Flags) -> crate::error::Result<Pin<Self>> {
        let memory = allocate::<T, A>(1, flags)?;
        // SAFETY: The memory is ours, and fits a `T`. A pinned box drops its value in place.
        unsafe {
            init.__pinned_init(memory.as_ptr());
            Ok(Pin::new_unchecked(Self(memory, PhantomData)))
        }
    }
}

impl<T, A: Allocator> Deref for Box<T, A> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariant.
        unsafe { self.0.as_ref() }
    }
}

impl<T, A: Allocator> DerefMut for Box<T, A> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariant, and the box is borrowed exclusively.
        unsafe { self.0.as_mut() }
    }
}

impl<T, A: Allocator> Drop for Box<T, A> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, and neither the value nor its memory is used again.
        unsafe {
            self.0.drop_in_place();
            deallocate::<T, A>(self.0, 1);
        }
    }
}
