// SPDX-License-Identifier: GPL-2.0

//! Sleeping until what a lock guards has changed.

use core::ptr;

use super::lock::{Backend, Guard};
use super::LockClass;
use crate::c;
use crate::ffi::c_int;
use crate::init::{from_closure, PinInit};
use crate::types::Opaque;

/// Makes a [`CondVar`] with a lockdep class for this line.
#[macro_export]
macro_rules! new_condvar {
    () => {
        $crate::sync::CondVar::new($crate::static_lock_class!())
    };
}

/// A wait queue.
///
/// # Invariants
///
/// The queue is initialised, and pinned.
#[repr(transparent)]
pub struct CondVar(Opaque<c::wait_queue_head>);

// SAFETY: A queue that nobody borrows has no waiters, and belongs to no thread.
unsafe impl Send for CondVar {}
// SAFETY: The queue has its own lock.
unsafe impl Sync for CondVar {}

impl CondVar {
    #[doc(hidden)]
    pub fn new(class: &'static LockClass) -> impl PinInit<Self> {
        // SAFETY: The closure initialises the one field, in a slot that it may write and that
        // stays. The class's name and key last for ever.
        unsafe {
            from_closure(move |slot: *mut Self| {
                c::__init_waitqueue_head(slot.cast(), class.name(), class.key.get());
            })
        }
    }

    /// Sleeps without the lock until it is notified, or for no reason. No signal ends the sleep.
    pub fn wait<T, B: Backend>(&self, guard: &mut Guard<'_, T, B>) {
        let entry = Opaque::<c::wait_queue_entry>::uninit();
        let state = c::TASK_UNINTERRUPTIBLE as c_int;
        // SAFETY: By the invariant. The entry stays on this stack until it is off the queue again.
        unsafe {
            c::zrofs_standin_init_wait(entry.get());
            c::prepare_to_wait_exclusive(self.0.get(), entry.get(), state);
        }
        // SAFETY: The entry is the one prepared above. It leaves the queue, and the task its
        // sleeping state, before the lock is taken again, since that may sleep too.
        guard.unlocked(|| unsafe {
            c::schedule();
            c::finish_wait(self.0.get(), entry.get());
        });
    }

    /// Wakes the task that has waited longest.
    pub fn notify_one(&self) {
        self.notify(1);
    }

    /// Wakes every task that waits.
    pub fn notify_all(&self) {
        self.notify(0);
    }

    fn notify(&self, count: c_int) {
        // SAFETY: By the invariant, and the entries' function needs no key.
        unsafe { c::__wake_up(self.0.get(), c::TASK_NORMAL, count, ptr::null_mut()) };
    }
}
