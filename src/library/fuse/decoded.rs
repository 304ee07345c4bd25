// SPDX-License-Identifier: GPL-2.0

//! The bounded cache of decoded bytes.
//!
//! The kernel keeps what it has read. So what only one file uses leaves as soon as all of it has been
//! handed over, and the room goes to the units that many files share.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, OnceLock};

use crate::format::{Result, Unit};
use crate::source::UnitKey;

/// What an entry costs beside its bytes, so that tiny ones are bounded too.
const OVERHEAD: usize = 512;

/// The first thread that wants the bytes makes them, and the others wait.
pub type Slot = Arc<OnceLock<Result<Vec<u8>>>>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Key {
    Unit(UnitKey),
    /// The id of a file, and an offset in it.
    Slab(u64, u64),
}

/// Bytes that may be cached.
pub struct Item {
    pub key: Key,
    pub len: usize,
    pub is_shared: bool,
}

impl Item {
    pub fn of_unit(unit: &Unit) -> Self {
        Self {
            key: Key::Unit(UnitKey::new(unit)),
            len: unit.decoded.capacity() as usize,
            is_shared: unit.shared,
        }
    }
}

struct Entry {
    slot: Slot,
    cost: usize,
    handed_over: usize,
    last_use: u64,
}

#[derive(Default)]
struct Entries {
    by_key: HashMap<Key, Entry>,
    by_last_use: BTreeMap<u64, Key>,
    uses: u64,
    cost: usize,
}

pub struct Decoded {
    bound: usize,
    entries: Mutex<Entries>,
}

impl Decoded {
    pub fn new(bound: usize) -> Self {
        let entries = Mutex::default();
        Self { bound, entries }
    }

    /// The slot of an item, of which the kernel is about to get `len` bytes.
    pub fn take(&self, item: &Item, len: usize) -> Slot {
        self.with(|entries| {
            entries
                .take(item, len)
                .unwrap_or_else(|| match item.is_shared || len < item.len {
                    true => entries.insert(item, len, self.bound),
                    false => Slot::default(),
                })
        })
    }

    /// The same, if the item has a slot already.
    pub fn take_if_present(&self, item: &Item, len: usize) -> Option<Slot> {
        self.with(|entries| entries.take(item, len))
    }

    /// An empty slot for an item, unless that has one.
    pub fn reserve(&self, item: &Item) -> Option<Slot> {
        self.with(|entries| {
            let is_new = !entries.by_key.contains_key(&item.key);
            is_new.then(|| entries.insert(item, 0, self.bound))
        })
    }

    /// The length of what is in `slot`, from `make` if need be. Damage is kept, or each page of a
    /// bad block would decode it again. A failure that may pass is not.
    pub fn fill(
        &self,
        key: &Key,
        slot: &Slot,
        make: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<usize> {
        let outcome = slot
            .get_or_init(make)
            .as_ref()
            .map(Vec::len)
            .map_err(|&it| it);
        if outcome.is_err_and(|error| !error.is_permanent()) {
            self.with(|entries| entries.remove(key));
        }
        outcome
    }

    fn with<T>(&self, work: impl FnOnce(&mut Entries) -> T) -> T {
        work(&mut self.entries.lock().expect("a request panicked"))
    }
}

impl Entries {
    fn take(&mut self, item: &Item, len: usize) -> Option<Slot> {
        let entry = self.by_key.get_mut(&item.key)?;
        let slot = Arc::clone(&entry.slot);
        entry.handed_over = entry.handed_over.saturating_add(len);
        if !item.is_shared && entry.handed_over >= item.len {
            self.remove(&item.key);
        } else if entry.last_use != self.uses {
            self.uses += 1;
            self.by_last_use.remove(&entry.last_use);
            self.by_last_use.insert(self.uses, item.key.clone());
            entry.last_use = self.uses;
        }
        Some(slot)
    }

    fn insert(&mut self, item: &Item, handed_over: usize, bound: usize) -> Slot {
        let (slot, cost) = (Slot::default(), item.len + OVERHEAD);
        self.cost += cost;
        while self.cost > bound {
            match self.by_last_use.pop_first() {
                Some((_, oldest)) => self.remove(&oldest),
                None => break,
            }
        }
        self.uses += 1;
        self.by_last_use.insert(self.uses, item.key.clone());
        let entry = Entry {
            slot: Arc::clone(&slot),
            cost,
            handed_over,
            last_use: self.uses,
        };
        self.by_key.insert(item.key.clone(), entry);
        slot
    }

    fn remove(&mut self, key: &Key) {
        if let Some(entry) = self.by_key.remove(key) {
            self.by_last_use.remove(&entry.last_use);
            self.cost -= entry.cost;
        }
    }
}
