// SPDX-License-Identifier: GPL-2.0

//! A cache of byte buffers that forgets the least recently used half when it is full.

use std::collections::HashMap;
use std::hash::Hash;
use std::rc::Rc;

/// Bytes in each half, beyond its latest buffer.
const HALF: usize = 16 << 20;

/// What an entry costs beside its bytes, so that tiny ones are bounded too.
const OVERHEAD: usize = 256;

pub struct Cache<K> {
    recent: HashMap<K, Rc<Vec<u8>>>,
    older: HashMap<K, Rc<Vec<u8>>>,
    recent_bytes: usize,
}

impl<K: Hash + Eq> Cache<K> {
    pub fn new() -> Self {
        Self {
            recent: HashMap::new(),
            older: HashMap::new(),
            recent_bytes: 0,
        }
    }

    /// The buffer for `key`, from `make` if need be. A failure is not kept.
    pub fn get_or_make<E>(
        &mut self,
        key: K,
        make: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Rc<Vec<u8>>, E> {
        if let Some(bytes) = self.recent.get(&key) {
            return Ok(Rc::clone(bytes));
        }
        let bytes = match self.older.remove(&key) {
            Some(bytes) => bytes,
            None => Rc::new(make()?),
        };
        if self.recent_bytes > HALF {
            self.older = std::mem::take(&mut self.recent);
            self.recent_bytes = 0;
        }
        self.recent_bytes += bytes.capacity() + OVERHEAD;
        self.recent.insert(key, Rc::clone(&bytes));
        Ok(bytes)
    }
}
