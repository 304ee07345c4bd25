// SPDX-License-Identifier: GPL-2.0

//! The kernel's spinlock and mutex, each around the data that it guards.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};

use super::LockClass;
use crate::c;
use crate::init::{from_closure, PinInit};
use crate::types::Opaque;

/// A lock whose holder must not sleep.
pub type SpinLock<T> = Lock<T, SpinLockBackend>;
/// A lock whose waiters sleep.
pub type Mutex<T> = Lock<T, MutexBackend>;

/// Makes a [`SpinLock`] with a lockdep class for this line.
#[macro_export]
macro_rules! new_spinlock {
    ($data:expr $(,)?) => {
        $crate::sync::SpinLock::new($data, $crate::static_lock_class!())
    };
}

/// Makes a [`Mutex`] with a lockdep class for this line.
#[macro_export]
macro_rules! new_mutex {
    ($data:expr $(,)?) => {
        $crate::sync::Mutex::new($data, $crate::static_lock_class!())
    };
}

/// A kind of C lock.
///
/// # Safety
///
/// Between `lock` and `unlock`, no other call of `lock` on that state returns.
pub unsafe trait Backend {
    /// The C type.
    type State;

    /// # Safety
    ///
    /// `state` is writable, and stays where it is.
    unsafe fn init(state: *mut Self::State, class: &'static LockClass);

    /// # Safety
    ///
    /// `state` is initialised.
    unsafe fn lock(state: *mut Self::State);

    /// # Safety
    ///
    /// This task holds the lock.
    unsafe fn unlock(state: *mut Self::State);
}

macro_rules! backend {
    ($name:ident, $state:ident, $init:ident, $lock:ident, $unlock:ident) => {
        #[doc = concat!("The kernel's `", stringify!($state), "`.")]
        pub struct $name;

        // SAFETY: The kernel's lock excludes.
        unsafe impl Backend for $name {
            type State = c::$state;

            unsafe fn init(state: *mut c::$state, class: &'static LockClass) {
                // SAFETY: By the contract, and the class's name and key last for ever.
                unsafe { c::$init(state, class.name(), class.key.get()) }
            }

            #[inline]
            unsafe fn lock(state: *mut c::$state) {
                // SAFETY: By the contract.
                unsafe { c::$lock(state) }
            }

            #[inline]
            unsafe fn unlock(state: *mut c::$state) {
                // SAFETY: By the contract.
                unsafe { c::$unlock(state) }
            }
        }
    };
}

backend! {
    SpinLockBackend, spinlock_t,
    zrofs_standin_spin_lock_init, zrofs_standin_spin_lock, zrofs_standin_spin_unlock
}
backend! {
    MutexBackend, mutex,
    zrofs_standin_mutex_init, zrofs_standin_mutex_lock, zrofs_standin_mutex_unlock
}

/// Data that only the holder of a lock can reach.
///
/// # Invariants
///
/// `state` is initialised, and pinned.
pub struct Lock<T, B: Backend> {
    state: Opaque<B::State>,
    data: UnsafeCell<T>,
}

// SAFETY: A lock that nobody borrows belongs to no thread.
unsafe impl<T: Send, B: Backend> Send for Lock<T, B> {}
// SAFETY: One thread at a time reaches the data.
unsafe impl<T: Send, B: Backend> Sync for Lock<T, B> {}

impl<T, B: Backend> Lock<T, B> {
    #[doc(hidden)]
    pub fn new(data: T, class: &'static LockClass) -> impl PinInit<Self> {
        // SAFETY: The closure initialises both fields, in a slot that it may write and that stays.
        unsafe {
            from_closure(move |slot: *mut Self| {
                B::init((&raw mut (*slot).state).cast(), class);
                (&raw mut (*slot).data).write(UnsafeCell::new(data));
            })
        }
    }

    /// Waits for the lock.
    pub fn lock(&self) -> Guard<'_, T, B> {
        // SAFETY: By the invariant.
        unsafe { B::lock(self.state.get()) };
        Guard(self, PhantomData)
    }
}

/// Holds a lock. It cannot leave the task that took it.
///
/// # Invariants
///
/// This task holds the lock.
#[must_use]
pub struct Guard<'a, T, B: Backend>(&'a Lock<T, B>, PhantomData<*mut ()>);

impl<T, B: Backend> Deref for Guard<'_, T, B> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariant, only this guard reaches the data.
        unsafe { &*self.0.data.get() }
    }
}

impl<T, B: Backend> DerefMut for Guard<'_, T, B> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: As above, and it is borrowed exclusively.
        unsafe { &mut *self.0.data.get() }
    }
}

impl<T, B: Backend> Drop for Guard<'_, T, B> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { B::unlock(self.0.state.get()) }
    }
}
