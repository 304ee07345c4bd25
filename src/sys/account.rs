// SPDX-License-Identifier: GPL-2.0

//! Counts of bytes that readers wait in order for, and that an interrupt may give back.

use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::semaphore::Semaphore;

/// The bytes that the readers of several accounts have reserved.
#[derive(Default)]
pub(crate) struct Total(AtomicU64);

impl Total {
    /// Whether anything is reserved.
    pub(crate) fn is_in_use(&self) -> bool {
        self.0.load(SeqCst) != 0
    }
}

/// The bytes that some readers have reserved. They wait only for each other.
pub(crate) struct Account {
    reserved: AtomicU64,
    /// How many wait.
    line: AtomicUsize,
    /// Held by the first in line, so that nobody overtakes it.
    turn: Semaphore,
    /// Whether the first in line wants to hear of the next release.
    has_waiter: AtomicBool,
    /// What the first in line sleeps on.
    released: Semaphore,
}

impl Account {
    /// One with nothing reserved.
    pub(crate) fn new() -> Result<Arc<Self>> {
        let account = Self {
            reserved: AtomicU64::new(0),
            line: AtomicUsize::new(0),
            turn: Semaphore::new(1)?,
            has_waiter: AtomicBool::new(false),
            released: Semaphore::new(0)?,
        };
        Ok(Arc::new(account, GFP_KERNEL)?)
    }

    /// Whether anything is reserved.
    pub(crate) fn is_in_use(&self) -> bool {
        self.reserved.load(SeqCst) != 0
    }
}

/// Bytes of an account, until it is dropped. That may happen in any context.
pub(crate) struct Reservation {
    account: Arc<Account>,
    total: Arc<Total>,
    /// The most that the total may be.
    room: u64,
    bytes: u64,
}

impl Reservation {
    /// One of no bytes.
    pub(crate) fn new(account: Arc<Account>, total: Arc<Total>, room: u64) -> Self {
        Self {
            account,
            total,
            room,
            bytes: 0,
        }
    }

    /// A reservation that is alone may have any size, or a large read could never begin.
    fn take(&mut self, bytes: u64, is_alone: bool) -> bool {
        let more = bytes.saturating_sub(self.bytes);
        let mut all = self.total.0.load(SeqCst);
        while is_alone || all == self.bytes || all + more <= self.room {
            match self
                .total
                .0
                .compare_exchange(all, all + more, SeqCst, SeqCst)
            {
                Ok(_) => {
                    self.account.reserved.fetch_add(more, SeqCst);
                    self.bytes += more;
                    return true;
                }
                Err(now) => all = now,
            }
        }
        false
    }

    /// Makes it `bytes` or more, if there is room and nobody waits for that.
    pub(crate) fn try_raise(&mut self, bytes: u64) -> bool {
        bytes <= self.bytes || (self.account.line.load(SeqCst) == 0 && self.take(bytes, false))
    }

    /// Waits in line until an empty reservation can have `bytes`: until there is room, or else its
    /// account holds nothing. A kill ends the wait.
    pub(crate) fn wait_for(&mut self, bytes: u64) -> Result {
        let account = self.account.clone();
        account.line.fetch_add(1, SeqCst);
        let result = account.turn.down_killable().and_then(|()| {
            let mut result = Ok(());
            while result.is_ok() {
                // Set first, so that no release goes unheard.
                account.has_waiter.store(true, SeqCst);
                if self.take(bytes, !account.is_in_use()) {
                    break;
                }
                result = account.released.down_killable();
            }
            account.has_waiter.store(false, SeqCst);
            account.turn.up();
            result
        });
        account.line.fetch_sub(1, SeqCst);
        result
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.total.0.fetch_sub(self.bytes, SeqCst);
        self.account.reserved.fetch_sub(self.bytes, SeqCst);
        if self.bytes != 0 && self.account.has_waiter.swap(false, SeqCst) {
            self.account.released.up();
        }
    }
}
