// SPDX-License-Identifier: GPL-2.0

//! State that each cgroup has of its own, for as long as it is reading from a mount.

use core::ops::Deref;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::sys::cgroup::CgroupId;

struct Slot<T> {
    owner: CgroupId,
    users: usize,
    value: Option<Arc<T>>,
}

/// A `T` for each cgroup that is using one. An unused `T` must be as good as new.
///
/// The first is kept for the next cgroup, so that one reader allocates nothing. The others are freed
/// with their last user, so that an idle mount stays small. No cgroup is pinned.
pub(super) struct PerCgroup<T>(Arc<Mutex<KVec<Slot<T>>>>);

impl<T> PerCgroup<T> {
    pub(super) fn new() -> Result<Self> {
        Arc::pin_init(new_mutex!(KVec::new()), GFP_KERNEL).map(Self)
    }

    /// The value of `owner`, which `make` makes if need be.
    pub(super) fn get(
        &self,
        owner: CgroupId,
        make: impl FnOnce() -> Result<Arc<T>>,
    ) -> Result<CgroupRef<T>> {
        let mut slots = self.0.lock();
        let own = |slot: &Slot<T>| slot.users != 0 && slot.owner == owner;
        let free = || slots.iter().position(|slot| slot.users == 0);
        let index = slots.iter().position(own).or_else(free);
        let index = index.unwrap_or(slots.len());
        if index == slots.len() {
            let slot = Slot {
                owner,
                users: 0,
                value: None,
            };
            slots.push(slot, GFP_KERNEL)?;
        }
        let slot = slots.get_mut(index).ok_or(EINVAL)?;
        let value = match &slot.value {
            Some(value) => value.clone(),
            None => slot.value.insert(make()?).clone(),
        };
        (slot.owner, slot.users) = (owner, slot.users + 1);
        Ok(CgroupRef {
            table: Self(self.0.clone()),
            index,
            value,
        })
    }
}

/// Keeps one cgroup's value its own.
pub(super) struct CgroupRef<T> {
    table: PerCgroup<T>,
    index: usize,
    value: Arc<T>,
}

impl<T> Clone for CgroupRef<T> {
    fn clone(&self) -> Self {
        if let Some(slot) = self.table.0.lock().get_mut(self.index) {
            slot.users += 1;
        }
        Self {
            table: PerCgroup(self.table.0.clone()),
            index: self.index,
            value: self.value.clone(),
        }
    }
}

impl<T> Deref for CgroupRef<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Drop for CgroupRef<T> {
    fn drop(&mut self) {
        if let Some(slot) = self.table.0.lock().get_mut(self.index) {
            slot.users -= 1;
            if slot.users == 0 && self.index != 0 {
                slot.value = None;
            }
        }
    }
}
