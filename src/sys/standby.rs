// SPDX-License-Identifier: GPL-2.0

//! Threads that are made beforehand, for when the kernel can make no more.

use core::ptr::{self, NonNull};

use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

use super::c;

/// One thread, which runs its work in order.
///
/// # Invariants
///
/// `task` serves `worker`, which stays in its box. Whoever has work there holds this value.
pub(crate) struct Standby {
    worker: KBox<Opaque<c::kthread_worker>>,
    task: NonNull<c::task_struct>,
}

// SAFETY: A thread may be stopped from any other.
unsafe impl Send for Standby {}
// SAFETY: The worker does its own locking.
unsafe impl Sync for Standby {}

impl Standby {
    /// Starts the thread `zrofs/NUMBER`.
    pub(crate) fn new(number: usize) -> Result<Arc<Self>> {
        let worker = KBox::new(Opaque::uninit(), GFP_KERNEL)?;
        // SAFETY: The worker is ours, and at its final address. The result is a thread that runs
        // until it is stopped, or an error pointer.
        let task = from_err_ptr(unsafe { c::zrofs_kthread_run_worker(worker.get(), number) })?;
        let task = NonNull::new(task).ok_or(ENOMEM)?;
        Ok(Arc::new(Self { worker, task }, GFP_KERNEL)?)
    }

    pub(super) fn as_raw(&self) -> *mut c::kthread_worker {
        self.worker.get()
    }
}

impl Drop for Standby {
    fn drop(&mut self) {
        // SAFETY: By the invariant, it has no work. The call waits for the thread to end.
        unsafe { c::kthread_stop(self.task.as_ptr()) };
    }
}

/// Something to look at a while after it may have gone wrong.
pub(crate) trait Watch: Send + Sync {
    /// How long that is.
    const MILLISECONDS: u32;

    /// Returns whether to look again. Others share the thread, so it must wait for no device.
    fn check(&self) -> bool;
}

#[repr(C)]
struct Watched<T> {
    work: Opaque<c::kthread_delayed_work>,
    standby: Arc<Standby>,
    target: T,
}

/// Has a [`Standby`] check a value.
///
/// # Invariants
///
/// The work has been initialised in its box, with [`Self::run`].
pub(crate) struct Watchdog<T: Watch>(KBox<Watched<T>>);

// SAFETY: The work may be queued and cancelled on any thread, and `T` is `Send`.
unsafe impl<T: Watch> Send for Watchdog<T> {}
// SAFETY: The worker's lock guards the work, and `T` is `Sync`.
unsafe impl<T: Watch> Sync for Watchdog<T> {}

impl<T: Watch> Watched<T> {
    fn queue(&self) {
        let work = ptr::from_ref(self).cast_mut().cast();
        // SAFETY: By the invariant of `Watchdog`. The call does nothing if the work is pending, or
        // is being cancelled.
        unsafe {
            c::zrofs_kthread_queue_delayed_work(self.standby.as_raw(), work, T::MILLISECONDS)
        };
    }
}

impl<T: Watch> Watchdog<T> {
    /// Nothing is checked until it is [armed](Self::arm).
    pub(crate) fn new(standby: Arc<Standby>, target: T) -> Result<Self> {
        let watched = Watched {
            work: Opaque::uninit(),
            standby,
            target,
        };
        let watched = KBox::new(watched, GFP_KERNEL)?;
        // SAFETY: The work is ours, and at its final address.
        unsafe { c::zrofs_kthread_init_delayed_work(watched.work.get(), Some(Self::run)) };
        Ok(Self(watched))
    }

    /// # Safety
    ///
    /// `work` starts the delayed work that starts a live `Watched<T>`.
    unsafe extern "C" fn run(work: *mut c::kthread_work) {
        // SAFETY: By the contract. `drop` waits for this call.
        let watched = unsafe { &*work.cast::<Watched<T>>() };
        if watched.target.check() {
            watched.queue();
        }
    }

    /// What it watches.
    #[inline]
    pub(crate) fn target(&self) -> &T {
        &self.0.target
    }

    /// Makes sure that a check is to come.
    pub(crate) fn arm(&self) {
        self.0.queue();
    }
}

impl<T: Watch> Drop for Watchdog<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The call waits for a check that is running.
        unsafe { c::kthread_cancel_delayed_work_sync(self.0.work.get()) };
    }
}
