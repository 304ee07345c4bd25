// SPDX-License-Identifier: GPL-2.0

//! Running code on worker threads.

use core::ptr::{self, NonNull};

use kernel::prelude::*;
use kernel::types::Opaque;

use super::c;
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

    /// Runs `function` on a worker's stack, and waits for it.
    pub(crate) fn run_and_wait<T: Send>(&self, function: impl FnOnce() -> T + Send) -> Result<T> {
        type Borrowed<'a> = &'a mut (dyn FnMut() + Send);

        /// # Safety
        ///
        /// `work` is the item made below.
        unsafe extern "C" fn run(work: *mut c::work_struct) {
            // SAFETY: By the contract; the thread that owns the closure is waiting for us.
            unsafe { ((*work.cast::<Work<Borrowed<'_>>>()).function)() }
        }

        let (mut function, mut result) = (Some(function), None);
        let mut call = || result = function.take().map(|function| function());
        let mut item = Work::<Borrowed<'_>>::new(&mut call)?;
        let work = ptr::from_mut(&mut *item);
        // SAFETY: The item stays in its box, and the closure on this stack, until the flush ends.
        unsafe {
            self.queue(Cpu::current(), work, run);
            c::flush_work(work.cast());
        }
        drop(item);
        result.ok_or(EIO)
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The call drains the queue, and nobody can add to it now.
        unsafe { c::destroy_workqueue(self.raw.as_ptr()) }
    }
}
