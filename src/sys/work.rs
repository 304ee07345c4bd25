// SPDX-License-Identifier: GPL-2.0

//! Running code on worker threads.

use core::ops::Deref;
use core::ptr::{self, NonNull};

use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

use super::c;

/// An unbound workqueue.
///
/// # Invariants
///
/// This value owns the queue.
pub(crate) struct Queue {
    raw: NonNull<c::workqueue_struct>,
    level: usize,
}

// SAFETY: Workqueues do their own locking.
unsafe impl Send for Queue {}
// SAFETY: As above.
unsafe impl Sync for Queue {}

impl Queue {
    /// Makes the queue `zrofsLEVEL`. Its work may wait only for that of a lower level.
    pub(crate) fn new(level: usize) -> Result<Self> {
        // SAFETY: The call has no preconditions.
        let raw = NonNull::new(unsafe { c::zrofs_alloc_workqueue(level) }).ok_or(ENOMEM)?;
        Ok(Self { raw, level })
    }

    /// Runs `job` on a worker's stack, and waits for it.
    pub(crate) fn run_and_wait<T: Send>(&self, job: impl FnOnce() -> T + Send) -> Result<T> {
        let mut job = Some(job);
        let mut result = None;
        let mut run = || result = job.take().map(|job| job());
        let mut run: &mut (dyn FnMut() + Send) = &mut run;
        let item = KBox::new(Item::new(ptr::from_mut(&mut run).cast()), GFP_KERNEL)?;

        /// # Safety
        ///
        /// `work` is the item made above.
        unsafe extern "C" fn call(work: *mut c::work_struct) {
            // SAFETY: By the contract; the thread that owns the closure is waiting for us.
            unsafe { (*Item::argument(work).cast::<&mut (dyn FnMut() + Send)>())() }
        }

        // SAFETY: The item stays in its box, and the closure on this stack, until the flush ends.
        unsafe {
            c::zrofs_init_work(item.work.get(), Some(call), self.level);
            c::zrofs_queue_work(self.raw.as_ptr(), item.work.get());
            c::flush_work(item.work.get());
        }
        result.ok_or(EIO)
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Every user has flushed its items.
        unsafe { c::destroy_workqueue(self.raw.as_ptr()) }
    }
}

/// A work item with an argument for its function.
#[repr(C)]
struct Item {
    work: Opaque<c::work_struct>,
    argument: *mut (),
    lane: usize,
}

impl Item {
    fn new(argument: *mut ()) -> Self {
        Self {
            work: Opaque::uninit(),
            argument,
            lane: 0,
        }
    }

    /// # Safety
    ///
    /// `work` is the first field of a live `Item`.
    unsafe fn argument(work: *mut c::work_struct) -> *mut () {
        // SAFETY: By the contract.
        unsafe { (*work.cast::<Self>()).argument }
    }
}

/// What the lanes of a [`Crew`] do.
pub(crate) trait Worker: Send + Sync + 'static {
    /// Runs on a worker thread. No lane runs twice at once.
    fn work(&self, lane: usize);
}

/// Owns a [`Worker`], and the work items that run it. Waking a lane never allocates, and dropping
/// the crew waits for all lanes before the worker goes.
///
/// # Invariants
///
/// Each item is initialised to call `run` on `worker`, and the vector never grows.
pub(crate) struct Crew<W: Worker> {
    lanes: KVec<Item>,
    worker: Pin<KBox<W>>,
    queue: Arc<Queue>,
}

// SAFETY: Work items may be queued and flushed from any thread, and `W` is `Send` and `Sync`.
unsafe impl<W: Worker> Send for Crew<W> {}
// SAFETY: As above.
unsafe impl<W: Worker> Sync for Crew<W> {}

impl<W: Worker> Crew<W> {
    /// Makes `count` idle lanes.
    pub(crate) fn new(queue: Arc<Queue>, count: usize, worker: Pin<KBox<W>>) -> Result<Self> {
        let mut lanes = KVec::with_capacity(count, GFP_KERNEL)?;
        for lane in 0..count {
            let item = Item::new(ptr::from_ref::<W>(&worker).cast_mut().cast());
            lanes.push(Item { lane, ..item }, GFP_KERNEL)?;
        }
        for item in &lanes {
            // SAFETY: The item has reached its final address.
            unsafe { c::zrofs_init_work(item.work.get(), Some(Self::run), queue.level) };
        }
        Ok(Self {
            lanes,
            worker,
            queue,
        })
    }

    /// Has [`Worker::work`] called for `lane`, after any call that is running now.
    pub(crate) fn wake(&self, lane: usize) {
        if let Some(item) = self.lanes.get(lane) {
            // SAFETY: By the invariant; `drop` flushes the item.
            unsafe { c::zrofs_queue_work(self.queue.raw.as_ptr(), item.work.get()) };
        }
    }

    /// # Safety
    ///
    /// `work` is one of the lanes of a live `Self`.
    unsafe extern "C" fn run(work: *mut c::work_struct) {
        // SAFETY: By the contract and the invariant.
        unsafe { (*Item::argument(work).cast::<W>()).work((*work.cast::<Item>()).lane) }
    }
}

impl<W: Worker> Deref for Crew<W> {
    type Target = W;

    fn deref(&self) -> &W {
        &self.worker
    }
}

impl<W: Worker> Drop for Crew<W> {
    fn drop(&mut self) {
        for item in &self.lanes {
            // SAFETY: By the invariant. Only `wake` queues an item, and nobody can call it now.
            unsafe { c::flush_work(item.work.get()) };
        }
    }
}
