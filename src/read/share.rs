// SPDX-License-Identifier: GPL-2.0

//! Sets of caches that mounts have in common, found by name.

use core::ops::Deref;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::sys::cache::CacheSet;

struct Group {
    name: KVec<u8>,
    members: usize,
    caches: CacheSet,
}

/// All the groups that have members.
#[derive(Clone)]
pub(crate) struct Shares(Arc<Mutex<KVec<Option<Group>>>>);

impl Shares {
    pub(super) fn new() -> Result<Self> {
        Arc::pin_init(new_mutex!(KVec::new()), GFP_KERNEL).map(Self)
    }

    /// Joins the group called `name`, which starts with empty caches.
    pub(crate) fn join(&self, name: KVec<u8>) -> Result<Share> {
        let mut groups = self.0.lock();
        let is_named = |slot: &Option<Group>| slot.as_ref().is_some_and(|it| *it.name == *name);
        let free = || groups.iter().position(Option::is_none);
        let index = groups.iter().position(is_named).or_else(free);
        let index = index.unwrap_or(groups.len());
        if index == groups.len() {
            groups.push(None, GFP_KERNEL)?;
        }
        let group = match groups.get_mut(index).ok_or(EINVAL)? {
            Some(group) => group,
            slot => slot.insert(Group {
                name,
                members: 0,
                caches: CacheSet::new()?,
            }),
        };
        group.members += 1;
        Ok(Share {
            shares: self.clone(),
            index,
            caches: group.caches.clone(),
        })
    }
}

/// One mount's place in a group. The group's name is free again once the last is dropped.
pub(crate) struct Share {
    shares: Shares,
    index: usize,
    // This clone outlasts the group's, so the caches are emptied outside the lock.
    caches: CacheSet,
}

impl Deref for Share {
    type Target = CacheSet;

    fn deref(&self) -> &CacheSet {
        &self.caches
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if let Some(slot) = self.shares.0.lock().get_mut(self.index) {
            slot.take_if(|group| {
                group.members -= 1;
                group.members == 0
            });
        }
    }
}
