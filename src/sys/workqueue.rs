// SPDX-License-Identifier: GPL-2.0

//! Running code on worker threads.

use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;
use kernel::types::Opaque;

use super::c;
use super::standby::Standby;
use super::task::Cpu;

/// An unbound workqueue. Dropping it waits for its work.
///
/// # Invariants
///
/// This value owns the queue.
pub(crate) struct Workqueue {
    raw: NonNull<c::workqueue_struct>,
    level: usize,
}

// SAFETY: Workqueues do their own locking.
unsafe impl Send for Workqueue {}
// SAFETY: As above.
unsafe impl Sync for Workqueue {}

/// A work item, and what it runs.
#[repr(C)]
struct Work<F> {
    work: Opaque<c::work_struct>,
    function: F,
}

impl<F> Work<F> {
    fn new(function: F) -> Result<KBox<Self>> {
        let work = Opaque::uninit();
        Ok(KBox::new(Self { work, function }, GFP_KERNEL)?)
    }
}

impl Workqueue {
    /// Makes the queue `zrofs-MAJOR:MINOR`. Its work may wait only for that of a lower `level`.
    pub(crate) fn new((major, minor): (u32, u32), level: usize) -> Result<Self> {
        // SAFETY: The call has no preconditions.
        let raw = NonNull::new(unsafe { c::zrofs_alloc_workqueue(major, minor) }).ok_or(ENOMEM)?;
        Ok(Self { raw, level })
    }

    /// # Safety
    ///
    /// `work` is not queued, stays where it is until `run` starts, and is what `run` expects.
    unsafe fn queue<F>(
        &self,
        near: Cpu,
        work: *mut Work<F>,
        run: unsafe extern "C" fn(*mut c::work_struct),
    ) {
        // SAFETY: By the contract and the invariants. The work item is the first field. An
        // unbound queue has a pool for each possible CPU, so that one may have gone offline.
        unsafe {
            c::zrofs_init_work(work.cast(), Some(run), self.level);
            c::queue_work_on(near.number(), self.raw.as_ptr(), work.cast());
        }
    }

    /// Has a worker call `function`, starting on a CPU that shares a cache with `near`.
    pub(crate) fn spawn<F: FnOnce() + Send + 'static>(&self, near: Cpu, function: F) -> Result {
        /// # Safety
        ///
        /// `work` is a box that `spawn` has given up.
        unsafe extern "C" fn run<F: FnOnce()>(work: *mut c::work_struct) {
            // SAFETY: By the contract. A work function may free its item.
            let mut work = unsafe { KBox::<Work<Option<F>>>::from_raw(work.cast()) };
            // The item is freed last. The kernel would take a new one at its address for the same,
            // on any queue, and hold that back until this one had ended.
            if let Some(function) = work.function.take() {
                function();
            }
        }

        let work = KBox::into_raw(Work::new(Some(function))?);
        // SAFETY: The item is new, and only `run` takes its box back.
        unsafe { self.queue(near, work, run::<F>) };
        Ok(())
    }

    /// Runs `function` on another thread's stack, and waits for it. That is a worker's, or if none
    /// starts at once, `standby` may get there first.
    pub(crate) fn run_and_wait<T: Send>(
        &self,
        standby: &Standby,
        function: impl FnOnce() -> T + Send,
    ) -> Result<T> {
        let (mut function, mut result) = (Some(function), None);
        let mut call = || result = function.take().map(|function| function());
        let errand = Work::new(Errand {
            fallback: Opaque::uninit(),
            done: Opaque::uninit(),
            is_taken: AtomicBool::new(false),
            call: UnsafeCell::new(&mut call),
        })?;
        let (work, shared) = (ptr::from_ref(&*errand).cast_mut(), &errand.function);
        let (done, fallback) = (shared.done.get(), shared.fallback.get());
        // SAFETY: The errand stays in its box, and the closure on this stack, until both pieces of
        // work have been cancelled or have returned.
        unsafe {
            c::zrofs_init_completion(done);
            self.queue(Cpu::current(), work, Errand::on_worker);
            if c::wait_for_completion_timeout(done, STANDBY_JIFFIES) == 0 {
                c::zrofs_kthread_init_work(fallback, Some(Errand::on_standby));
                if !shared.is_taken.load(Ordering::Relaxed) {
                    c::kthread_queue_work(standby.as_raw(), fallback);
                }
                c::wait_for_completion(done);
                c::kthread_cancel_work_sync(fallback);
            }
            c::cancel_work_sync(work.cast());
        }
        drop(errand);
        result.ok_or(EIO)
    }
}

/// How long a worker has to start, before a standby thread is asked too.
const STANDBY_JIFFIES: usize = 2;

/// A call that either of two threads may make for a third.
#[repr(C)]
struct Errand<'a> {
    fallback: Opaque<c::kthread_work>,
    done: Opaque<c::completion>,
    /// Whoever sets it has the sole right to `call`.
    is_taken: AtomicBool,
    call: UnsafeCell<&'a mut (dyn FnMut() + Send)>,
}

impl Errand<'_> {
    fn run(&self) {
        if !self.is_taken.swap(true, Ordering::Relaxed) {
            // SAFETY: We have the right to the call, and its owner is waiting for the completion.
            unsafe {
                (*self.call.get())();
                c::complete_all(self.done.get());
            }
        }
    }

    /// # Safety
    ///
    /// `work` starts the item of `run_and_wait`.
    unsafe extern "C" fn on_worker(work: *mut c::work_struct) {
        // SAFETY: By the contract.
        unsafe { &*work.cast::<Work<Self>>() }.function.run();
    }

    /// # Safety
    ///
    /// `work` starts the errand of `run_and_wait`.
    unsafe extern "C" fn on_standby(work: *mut c::kthread_work) {
        // SAFETY: By the contract.
        unsafe { &*work.cast::<Self>() }.run();
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The call drains the queue, and nobody can add to it now.
        unsafe { c::destroy_workqueue(self.raw.as_ptr()) }
    }
}
