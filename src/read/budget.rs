// SPDX-License-Identifier: GPL-2.0

//! Keeping the folios that a cgroup has locked on one mount to a part of its memory.
//!
//! Locked folios cannot be reclaimed. Enough readers of large units would fill a small cgroup with
//! them, and the next page that anyone needed would bring the OOM killer.
//!
//! Readers share an account if they share their tightest limit, be that an ancestor's or the
//! machine's. Each mount has its own accounts, or one would wait for another's device.

use core::mem;

use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

use super::per_cgroup::{CgroupRef, PerCgroup};
use super::plan::tuning::{BUDGET_MEMORY_SHARE, UNRESERVED};
use crate::sys::cgroup::MemoryLimit;
use crate::sys::semaphore::Semaphore;

#[derive(Default)]
struct Balance {
    reserved: u64,
    /// Whether the first in line wants to hear of the next release.
    has_waiter: bool,
}

#[pin_data]
struct Account {
    #[pin]
    balance: SpinLock<Balance>,
    /// Held by the first in line, so that nobody overtakes it.
    turn: Semaphore,
    /// What the first in line sleeps on.
    released: Semaphore,
}

impl Account {
    fn new() -> Result<Arc<Self>> {
        let (turn, released) = (Semaphore::new(1)?, Semaphore::new(0)?);
        let account = pin_init!(Self {
            balance <- new_spinlock!(Balance::default()),
            turn,
            released,
        });
        Arc::pin_init(account, GFP_KERNEL)
    }

    fn try_reserve(&self, bytes: u64, room: u64) -> bool {
        let mut balance = self.balance.lock();
        let fits = balance.reserved == 0 || balance.reserved + bytes <= room;
        balance.has_waiter = !fits;
        if fits {
            balance.reserved += bytes;
        }
        fits
    }

    fn reserve(&self, bytes: u64, room: u64) -> Result {
        self.turn.down_killable()?;
        let mut result = Ok(());
        while result.is_ok() && !self.try_reserve(bytes, room) {
            result = self.released.down_killable();
        }
        self.turn.up();
        result
    }

    fn release(&self, bytes: u64) {
        let mut balance = self.balance.lock();
        balance.reserved -= bytes;
        if mem::take(&mut balance.has_waiter) {
            self.released.up();
        }
    }
}

/// The accounts of one mount.
pub(super) struct Budget(PerCgroup<Account>);

impl Budget {
    pub(super) fn new() -> Result<Self> {
        PerCgroup::new().map(Self)
    }

    /// Waits until the current task has room for `bytes`, or its account is empty. A kill ends the
    /// wait. The reads that hold reservations need nothing from those that wait.
    #[inline]
    pub(super) fn reserve(&self, bytes: u64) -> Result<Option<Reservation>> {
        if bytes <= UNRESERVED {
            return Ok(None);
        }
        let limit = MemoryLimit::current();
        let account = self.0.get(limit.owner, Account::new)?;
        account.reserve(bytes, limit.bytes / BUDGET_MEMORY_SHARE)?;
        Ok(Some(Reservation { account, bytes }))
    }
}

/// Counts for as long as it lives.
pub(super) struct Reservation {
    account: CgroupRef<Account>,
    bytes: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.account.release(self.bytes);
    }
}
