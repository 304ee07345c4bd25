// SPDX-License-Identifier: GPL-2.0

//! The threads that keep reads going when the kernel can make no more.

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::sys::standby::Standby;

/// The greatest depth of a mount. With the image at the bottom, images nest one deeper.
pub(super) const MAX_DEPTH: usize = 3;

type Threads = [Option<Arc<Standby>>; MAX_DEPTH + 1];

/// Thread 0 watches the queues of all mounts. Each other reads image files for the mounts of that
/// depth, so it waits only for those of lower numbers.
pub(in crate::read) struct Standbys(Pin<KBox<Mutex<Threads>>>);

impl Standbys {
    /// Starts thread 0, which every mount needs.
    pub(in crate::read) fn new() -> Result<Self> {
        let this =
            KBox::pin_init(new_mutex!([const { None }; MAX_DEPTH + 1]), GFP_KERNEL).map(Self)?;
        this.get(0)?;
        Ok(this)
    }

    /// Starts a thread unless it runs. It stays until the module goes.
    pub(in crate::read) fn get(&self, number: usize) -> Result<Arc<Standby>> {
        match self.0.lock().get_mut(number).ok_or(EINVAL)? {
            Some(standby) => Ok(standby.clone()),
            slot => Ok(slot.insert(Standby::new(number)?).clone()),
        }
    }
}
