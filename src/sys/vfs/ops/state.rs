// SPDX-License-Identifier: GPL-2.0

//! What the callbacks of all mounts need.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering};

use super::sysfs::Sysfs;
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::{c, dax};

/// The [`State`] of the one registration, or null.
pub(super) static STATE: AtomicPtr<()> = AtomicPtr::new(ptr::null_mut());

/// What the callbacks of all mounts need.
pub(super) struct State<F: FileSystem> {
    pub(super) shared: F::Shared,
    pub(super) dax: dax::Registry,
    pub(super) sysfs: Sysfs<F>,
    pub(super) inodes: NonNull<c::kmem_cache>,
}

impl<F: FileSystem> State<F> {
    /// # Safety
    ///
    /// The caller is a callback of `F`, and uses the result no longer than the callback runs.
    pub(super) unsafe fn get<'a>() -> &'a Self {
        // SAFETY: Only a `Registration<F>` installs callbacks of `F`. It has set the pointer, and
        // outlives them: a context or a superblock pins the module, and `drop` waits for RCU.
        unsafe { &*STATE.load(Ordering::Acquire).cast() }
    }
}

impl<F: FileSystem> Drop for State<F> {
    fn drop(&mut self) {
        // SAFETY: No mount is left. The barrier waits for inodes that are freed after a grace
        // period. The grace periods wait for whoever is still leaving a bio's callback: an
        // interrupt, or a driver's thread that was preempted there.
        unsafe {
            c::rcu_barrier();
            c::synchronize_rcu();
            c::zrofs_synchronize_rcu_tasks();
            c::kmem_cache_destroy(self.inodes.as_ptr());
        }
    }
}
