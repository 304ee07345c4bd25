// SPDX-License-Identifier: GPL-2.0

//! Work that uses a mount's inodes, and so must end before the mount does.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};

use crate::sys::task::Cpu;
use crate::sys::workqueue::Workqueue;

/// The background work of one mount. Most mounts never have any, so its queue is made on demand.
pub(super) struct Background {
    queue: Pin<KBox<Mutex<Option<Workqueue>>>>,
    /// Set under the lock.
    is_closed: AtomicBool,
}

impl Background {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            queue: KBox::pin_init(new_mutex!(None), GFP_KERNEL)?,
            is_closed: AtomicBool::new(false),
        })
    }

    /// Has a worker call `work`, which will have returned when [`close`](Self::close) does.
    pub(super) fn spawn(
        &self,
        make_queue: impl FnOnce() -> Result<Workqueue>,
        near: Cpu,
        work: impl FnOnce() + Send + 'static,
    ) -> Result {
        match &mut *self.queue.lock() {
            _ if self.is_closed() => Err(ENODEV),
            Some(queue) => queue.spawn(near, work),
            slot => slot.insert(make_queue()?).spawn(near, work),
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// Refuses further work, and waits for the rest.
    pub(super) fn close(&self) {
        let queue = {
            let mut slot = self.queue.lock();
            self.is_closed.store(true, Relaxed);
            slot.take()
        };
        drop(queue);
    }
}
