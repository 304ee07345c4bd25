// SPDX-License-Identifier: GPL-2.0

//! Holding C's objects.

use core::cell::UnsafeCell;
use core::marker::PhantomPinned;
use core::mem::MaybeUninit;

/// A value that only C interprets. It may be uninitialised, and change under any reference.
#[repr(transparent)]
pub struct Opaque<T>(UnsafeCell<MaybeUninit<T>>, PhantomPinned);

impl<T> Opaque<T> {
    /// Holds `value`, and never drops it.
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(MaybeUninit::new(value)), PhantomPinned)
    }

    /// Room for C to initialise.
    pub const fn uninit() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()), PhantomPinned)
    }

    /// The pointer to give to C.
    pub const fn get(&self) -> *mut T {
        self.0.get().cast()
    }
}
