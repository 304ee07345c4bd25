// SPDX-License-Identifier: GPL-2.0

//! A bound on the bytes that a search may read or decode.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::format::{Error, Result};

/// The devices that a search has found outlast it, so a budget only counts while it is in force.
pub struct Budget {
    left: AtomicU64,
    is_in_force: AtomicBool,
}

impl Budget {
    /// It is no damage, so no cache keeps it and nothing reads around it.
    pub const SPENT: Error = Error::System(ErrorKind::TimedOut);

    pub fn new(bytes: u64) -> Self {
        Self {
            left: AtomicU64::new(bytes),
            is_in_force: AtomicBool::new(false),
        }
    }

    pub fn enforce(&self, is_in_force: bool) {
        self.is_in_force.store(is_in_force, Relaxed);
    }

    pub fn spend(&self, bytes: u64) -> Result {
        if !self.is_in_force.load(Relaxed) {
            return Ok(());
        }
        // A search has one thread.
        let left = self.left.load(Relaxed).saturating_sub(bytes);
        self.left.store(left, Relaxed);
        (left != 0).then_some(()).ok_or(Self::SPENT)
    }

    pub fn is_spent(&self) -> bool {
        self.left.load(Relaxed) == 0
    }
}
