// SPDX-License-Identifier: GPL-2.0

//! State that each cgroup has of its own, for as long as it is reading from a mount.

use core::ops::Deref;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::sys::cgroup::CgroupId;

/// What a cgroup can have one of.
pub(super) trait CgroupState {
    /// Whether it must stay its cgroup's, although no [`CgroupRef`] is left.
    fn is_busy(&self) -> bool {
        false
    }
}

struct Slot<T> {
    owner: CgroupId,
    users: usize,
    value: Option<Arc<T>>,
}

impl<T: CgroupState> Slot<T> {
    fn is_taken(&self) -> bool {
        self.users != 0 || self.value.as_deref().is_some_and(T::is_busy)
    }
}

/// A `T` for each cgroup that is using one. An unused `T` must be as good as new.
///
/// The first is kept for the next cgroup, so that one reader allocates nothing. The others are freed
/// with their last user, unless they are still busy, so that an idle mount stays small. No cgroup is
/// pinned.
pub(super) struct PerCgroup<T>(Arc<Mutex<KVec<Slot<T>>>>);

impl<T: CgroupState> PerCgroup<T> {
    pub(super) fn new() -> Result<Self> {
        Arc::pin_init(new_mutex!(KVec::new()), GFP_KERNEL).map(Self)
    }

    /// Whether `test` holds for any cgroup's value. It is called for each.
    pub(super) fn any(&self, mut test: impl FnMut(&T) -> bool) -> bool {
        let slots = self.0.lock();
        let values = slots.iter().filter_map(|slot| slot.value.as_deref());
        values.filter(|value| test(value)).count() != 0
    }

    /// The value of `owner`, which `make` makes if need be. Holders of folio locks wait for this, so
    /// the caller must have turned filesystem reclaim off.
    pub(super) fn get(
        &self,
        owner: CgroupId,
        make: impl FnOnce() -> Result<Arc<T>>,
    ) -> Result<CgroupRef<T>> {
        let mut slots = self.0.lock();
        let own = |slot: &Slot<T>| slot.owner == owner && slot.is_taken();
        let free = || slots.iter().position(|slot| !slot.is_taken());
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
pub(super) struct CgroupRef<T: CgroupState> {
    table: PerCgroup<T>,
    index: usize,
    value: Arc<T>,
}

impl<T: CgroupState> CgroupRef<T> {
    /// The value, with no claim on it.
    pub(super) fn shared(&self) -> Arc<T> {
        self.value.clone()
    }
}

impl<T: CgroupState> Clone for CgroupRef<T> {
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

impl<T: CgroupState> Deref for CgroupRef<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: CgroupState> Drop for CgroupRef<T> {
    fn drop(&mut self) {
        if let Some(slot) = self.table.0.lock().get_mut(self.index) {
            slot.users -= 1;
            if self.index != 0 && !slot.is_taken() {
                slot.value = None;
            }
        }
    }
}
