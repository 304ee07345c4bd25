// SPDX-License-Identifier: GPL-2.0

//! A cache of byte buffers that forgets the least recently used half when it is full.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use crate::error::Result;

/// What an entry costs beside its bytes, so that tiny ones are bounded too.
const OVERHEAD: usize = 256;

/// It is locked while its buffer is made, so that other threads wait rather than make it too.
type Slot = Arc<Mutex<Option<Result<Arc<Vec<u8>>>>>>;

pub struct Cache<K> {
    /// Bytes in each half, beyond its latest buffer.
    half: usize,
    halves: Mutex<Halves<K>>,
}

struct Halves<K> {
    recent: HashMap<K, Slot>,
    older: HashMap<K, Slot>,
    recent_bytes: usize,
}

impl<K> Default for Halves<K> {
    fn default() -> Self {
        Self {
            recent: HashMap::new(),
            older: HashMap::new(),
            recent_bytes: 0,
        }
    }
}

impl<K: Hash + Eq> Cache<K> {
    /// A cache that holds about `bytes`.
    pub fn new(bytes: usize) -> Self {
        Self {
            half: bytes / 2,
            halves: Mutex::default(),
        }
    }

    /// The buffer for `key`, from `make` if need be, which takes `bytes`.
    ///
    /// Damage is kept too, or each small read of a bad block would decode all of it again. A failure
    /// that may pass is not.
    pub fn get_or_make(
        &self,
        key: K,
        bytes: usize,
        make: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Arc<Vec<u8>>> {
        let slot = self.slot(key, bytes);
        let mut kept = slot.lock().expect("a reader panicked");
        if let Some(outcome) = &*kept {
            return outcome.clone();
        }
        match make() {
            Err(error) if !error.is_permanent() => Err(error),
            outcome => kept.insert(outcome.map(Arc::new)).clone(),
        }
    }

    fn slot(&self, key: K, bytes: usize) -> Slot {
        let halves = &mut *self.halves.lock().expect("a reader panicked");
        if let Some(slot) = halves.recent.get(&key) {
            return Arc::clone(slot);
        }
        let slot = halves.older.remove(&key).unwrap_or_default();
        if halves.recent_bytes > self.half {
            halves.older = std::mem::take(&mut halves.recent);
            halves.recent_bytes = 0;
        }
        halves.recent_bytes += bytes + OVERHEAD;
        halves.recent.insert(key, Arc::clone(&slot));
        slot
    }

    /// Forgets everything.
    pub fn clear(&self) {
        *self.halves.lock().expect("a reader panicked") = Halves::default();
    }
}
