// SPDX-License-Identifier: GPL-2.0

//! The inodes that the kernel holds, by its numbers for them.
//!
//! `fuser` sends one number as both the node and `st_ino`, so a node is its inode's number where it
//! can be. FUSE reserves 0 and 1, and a damaged image may give one number to two inodes. Such an
//! inode gets an *alias*.

use std::collections::hash_map::{Entry, HashMap};

pub const ROOT: u64 = 1;

/// Aliases count down from here.
const FIRST_ALIAS: u64 = u64::MAX - 1;

struct Node {
    id: u64,
    /// How often the kernel has been given it, less how often it has forgotten it.
    lookups: u64,
}

/// The directory that another was first found in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Parent {
    pub id: u64,
    pub number: u64,
}

#[derive(Default)]
pub struct Nodes {
    held: HashMap<u64, Node>,
    /// The node of each id that has an alias.
    aliases: HashMap<u64, u64>,
    aliases_made: u64,
    /// By the id of a directory.
    parents: HashMap<u64, Parent>,
}

impl Nodes {
    pub fn id_of(&self, node: u64) -> Option<u64> {
        self.held.get(&node).map(|it| it.id)
    }

    pub fn parent_of(&self, id: u64) -> Option<Parent> {
        self.parents.get(&id).copied()
    }

    /// Notes where a directory has been found. False if it is known to be elsewhere.
    pub fn adopt(&mut self, id: u64, parent: Parent) -> bool {
        *self.parents.entry(id).or_insert(parent) == parent
    }

    /// Counts one use of the node `number`, and says whether that stands for the inode `id`.
    pub fn count(&mut self, number: u64, id: u64) -> bool {
        if number <= ROOT {
            return false;
        }
        let node = self.held.entry(number).or_insert(Node { id, lookups: 0 });
        node.lookups += 1;
        node.id == id && self.aliases.get(&id).is_none_or(|&alias| alias == number)
    }

    /// Counts one use of the inode `id`, and gives its node.
    pub fn hold(&mut self, number: u64, id: u64) -> u64 {
        let mut node = self.aliases.get(&id).copied().unwrap_or(number);
        while node <= ROOT || self.id_of(node).is_some_and(|other| other != id) {
            node = FIRST_ALIAS - self.aliases_made;
            self.aliases_made += 1;
        }
        if node != number {
            self.aliases.insert(id, node);
        }
        self.count(node, id);
        node
    }

    pub fn forget(&mut self, node: u64, lookups: u64) {
        let Entry::Occupied(mut entry) = self.held.entry(node) else {
            return;
        };
        entry.get_mut().lookups = entry.get().lookups.saturating_sub(lookups);
        if entry.get().lookups == 0 {
            let id = entry.remove().id;
            if self.aliases.get(&id).is_none_or(|&alias| alias == node) {
                self.aliases.remove(&id);
                self.parents.remove(&id);
            }
        }
    }
}
