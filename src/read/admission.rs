// SPDX-License-Identifier: GPL-2.0

//! Keeping the folios that one mount has locked to a part of its readers' memory.
//!
//! Locked folios cannot be reclaimed. Enough readers of large units would fill a small cgroup with
//! them, and the next page that anyone needed would bring the OOM killer.

use kernel::prelude::*;
use kernel::sync::{new_condvar, new_spinlock, Arc, CondVar, SpinLock};

use crate::sys::memory::Account;

/// A read of up to this size is not counted: any filesystem's readahead takes as much.
const UNCOUNTED: u64 = 256 << 10;

/// The part of a reader's memory limit that the counted reads may take together.
const MEMORY_SHARE: u64 = 4;

#[pin_data]
pub(super) struct Admission {
    #[pin]
    admitted: SpinLock<u64>,
    #[pin]
    left: CondVar,
}

/// Counts for as long as it lives.
pub(super) struct Ticket {
    admission: Arc<Admission>,
    bytes: u64,
}

impl Admission {
    pub(super) fn new() -> Result<Arc<Self>> {
        let this = pin_init!(Self {
            admitted <- new_spinlock!(0),
            left <- new_condvar!(),
        });
        Arc::pin_init(this, GFP_KERNEL)
    }

    /// Waits until there is room for `bytes`, or no other read. The reads that hold tickets need
    /// nothing from those that wait.
    #[inline]
    pub(super) fn enter(this: &Arc<Self>, bytes: u64) -> Option<Ticket> {
        if bytes <= UNCOUNTED {
            return None;
        }
        let room = Account::current().limit() / MEMORY_SHARE;
        let mut admitted = this.admitted.lock();
        while *admitted != 0 && *admitted + bytes > room {
            this.left.wait(&mut admitted);
        }
        *admitted += bytes;
        Some(Ticket {
            admission: this.clone(),
            bytes,
        })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        *self.admission.admitted.lock() -= self.bytes;
        self.admission.left.notify_all();
    }
}
