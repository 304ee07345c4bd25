// SPDX-License-Identifier: GPL-2.0

//! Keeping the folios that a cgroup has locked on one mount to a part of its memory.
//!
//! Locked folios cannot be reclaimed. Enough readers would fill a small cgroup with them, and the
//! next page that anyone needed would bring the OOM killer.
//!
//! Cgroups share a total if they share their tightest limit, be that an ancestor's or the machine's.
//! Yet none waits for another, which may be throttled: one that has nothing locked may always make
//! one read. Each mount has its own totals, or one would wait for another's device.

use kernel::prelude::*;
use kernel::sync::Arc;

use super::per_cgroup::{CgroupRef, CgroupState, PerCgroup};
use super::plan::tuning::BUDGET_MEMORY_SHARE;
use crate::sys::account::{Account, Reservation, Total};
use crate::sys::cgroup::{Cgroups, MemoryLimit};

impl CgroupState for Account {
    fn is_busy(&self) -> bool {
        self.is_in_use()
    }
}

impl CgroupState for Total {
    fn is_busy(&self) -> bool {
        self.is_in_use()
    }
}

/// Keeps an account and a total the current task's own, until something has been reserved in them.
type Claim = (CgroupRef<Account>, CgroupRef<Total>);

/// The accounts of one mount.
pub(super) struct Budget {
    accounts: PerCgroup<Account>,
    totals: PerCgroup<Total>,
}

impl Budget {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            accounts: PerCgroup::new()?,
            totals: PerCgroup::new()?,
        })
    }

    /// An empty reservation for the current task.
    fn open(&self) -> Result<(Claim, Reservation)> {
        let limit = MemoryLimit::current();
        let account = self.accounts.get(Cgroups::current().id(), Account::new)?;
        let new_total = || Ok(Arc::new(Total::default(), GFP_KERNEL)?);
        let total = self.totals.get(limit.owner, new_total)?;
        let room = limit.bytes / BUDGET_MEMORY_SHARE;
        let reservation = Reservation::new(account.shared(), total.shared(), room);
        Ok(((account, total), reservation))
    }

    /// Makes `held` good for `bytes`, if the current task has room for them now. Up to `exempt` bytes
    /// need none.
    #[inline]
    pub(super) fn try_reserve(
        &self,
        held: &mut Option<Reservation>,
        bytes: u64,
        exempt: u64,
    ) -> bool {
        match held {
            Some(reservation) => reservation.try_raise(bytes),
            None if bytes <= exempt => true,
            None => (self.open()).is_ok_and(|(_claim, it)| held.insert(it).try_raise(bytes)),
        }
    }

    /// Waits until the current task may lock `bytes`, or is killed. The caller has at most one page
    /// locked, and the reads that hold reservations need nothing from it.
    pub(super) fn reserve(&self, bytes: u64) -> Result<Reservation> {
        let (_claim, mut reservation) = self.open()?;
        if !reservation.try_raise(bytes) {
            reservation.wait_for(bytes)?;
        }
        Ok(reservation)
    }
}
