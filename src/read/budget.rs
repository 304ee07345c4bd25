// SPDX-License-Identifier: GPL-2.0

//! Keeping the folios that a cgroup has locked on one mount to a part of its memory.
//!
//! Locked folios cannot be reclaimed. Enough readers would fill a small cgroup with them, and the
//! next page that anyone needed would bring the OOM killer.
//!
//! Readers share an account if they share their tightest limit, be that an ancestor's or the
//! machine's. Each mount has its own accounts, or one would wait for another's device.

use kernel::prelude::*;

use super::per_cgroup::{CgroupRef, CgroupState, PerCgroup};
use super::plan::tuning::{BUDGET_MEMORY_SHARE, UNRESERVED};
use crate::sys::account::{Account, Reservation};
use crate::sys::cgroup::MemoryLimit;
use crate::sys::PAGE;

impl CgroupState for Account {
    fn is_busy(&self) -> bool {
        self.is_in_use()
    }
}

/// The accounts of one mount.
pub(super) struct Budget(PerCgroup<Account>);

impl Budget {
    pub(super) fn new() -> Result<Self> {
        PerCgroup::new().map(Self)
    }

    /// An empty reservation for the current task. The account is its own while the first is held.
    fn open(&self) -> Result<(CgroupRef<Account>, Reservation)> {
        let limit = MemoryLimit::current();
        let account = self.0.get(limit.owner, Account::new)?;
        let reservation = Reservation::new(account.shared(), limit.bytes / BUDGET_MEMORY_SHARE);
        Ok((account, reservation))
    }

    /// Makes `held` good for `bytes`, if the current task has room for them now.
    #[inline]
    pub(super) fn try_reserve(&self, held: &mut Option<Reservation>, bytes: u64) -> bool {
        match held {
            Some(reservation) => reservation.try_raise(bytes),
            None if bytes <= UNRESERVED.max(PAGE) => true,
            None => (self.open()).is_ok_and(|(_account, it)| held.insert(it).try_raise(bytes)),
        }
    }

    /// Waits until the current task has room for `bytes`, or is killed. The caller has at most one
    /// page locked, and the reads that hold reservations need nothing from it.
    pub(super) fn reserve(&self, bytes: u64) -> Result<Option<Reservation>> {
        if bytes <= UNRESERVED.max(PAGE) {
            return Ok(None);
        }
        let (_account, mut reservation) = self.open()?;
        if !reservation.try_raise(bytes) {
            reservation.wait_for(bytes)?;
        }
        Ok(Some(reservation))
    }
}
