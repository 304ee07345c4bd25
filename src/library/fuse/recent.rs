// SPDX-License-Identifier: GPL-2.0

//! The inodes that were used last. One may have built an index of its names or blocks, which is
//! worth keeping, and the kernel does not say when it is opened or closed.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use crate::format::Result;

const REMEMBERED: usize = 64;

/// By id, the latest first.
pub struct Recent<T>(Mutex<VecDeque<(u64, Arc<T>)>>);

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Recent<T> {
    /// What is remembered of the inode `id`, or else what `make` gives.
    pub fn get(
        &self,
        id: u64,
        make: impl FnOnce() -> Result<T>,
        is_worth_keeping: impl FnOnce(&T) -> bool,
    ) -> Result<Arc<T>> {
        let recent = || self.0.lock().expect("a request panicked");
        let find = |recent: &mut VecDeque<(u64, Arc<T>)>| {
            let (_, found) = recent.remove(recent.iter().position(|it| it.0 == id)?)?;
            recent.push_front((id, Arc::clone(&found)));
            Some(found)
        };
        if let Some(found) = find(&mut recent()) {
            return Ok(found);
        }
        let made = Arc::new(make()?);
        if is_worth_keeping(&made) {
            let mut recent = recent();
            if let Some(first) = find(&mut recent) {
                return Ok(first);
            }
            recent.truncate(REMEMBERED - 1);
            recent.push_front((id, Arc::clone(&made)));
        }
        Ok(made)
    }
}
