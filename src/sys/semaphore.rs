// SPDX-License-Identifier: GPL-2.0

//! Waiting in order, in a way that a kill can end.

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::c;

/// A counting semaphore. Unlike a mutex, it serves its waiters strictly in the order they came.
///
/// # Invariants
///
/// The semaphore has been initialised in its box, and never leaves it.
pub(crate) struct Semaphore(KBox<Opaque<c::semaphore>>);

// SAFETY: A semaphore has no owner, and does its own locking.
unsafe impl Send for Semaphore {}
// SAFETY: As above.
unsafe impl Sync for Semaphore {}

impl Semaphore {
    /// One that can be taken `count` times.
    pub(crate) fn new(count: u16) -> Result<Self> {
        let semaphore = KBox::new(Opaque::uninit(), GFP_KERNEL)?;
        // SAFETY: The memory is ours, and at its final address.
        unsafe { c::zrofs_sema_init(semaphore.get(), count.into()) };
        Ok(Self(semaphore))
    }

    /// Takes it, or gives `EINTR` once the task has been killed.
    pub(crate) fn down_killable(&self) -> Result {
        // SAFETY: By the invariant.
        to_result(unsafe { c::down_killable(self.0.get()) })
    }

    /// Hands it to the first waiter, or else adds to the count. It may be called in any context.
    pub(crate) fn up(&self) {
        // SAFETY: By the invariant.
        unsafe { c::up(self.0.get()) }
    }
}
