// SPDX-License-Identifier: GPL-2.0

//! Every entry under a directory, once, whatever loops the image has.

use std::collections::HashSet;
use std::rc::Rc;

use super::content::Inodes;
use super::listing::Listing;
use crate::format::{Error, Inode, Kind, Result};

/// How many names of the top directory are held at once. Those below it get fewer.
const HELD_NAMES: usize = 32 << 10;
const FEWEST_HELD_NAMES: usize = 64;

/// An entry of a walk.
pub struct Entry {
    /// The walk's starting path, then the names below it.
    pub path: Vec<u8>,
    /// The inode, or why it cannot be read. A directory whose listing fails comes a second time,
    /// with that failure.
    pub inode: Result<Rc<Inode>>,
    /// The directory that lists it; `None` for the start.
    pub parent: Option<Rc<Inode>>,
}

impl Entry {
    /// The last name of the path.
    pub fn name(&self) -> &[u8] {
        let mut names = self.path.rsplit(|&byte| byte == b'/');
        names.next().unwrap_or_default()
    }
}

/// The directories that a walk has entered.
#[derive(Default)]
pub(super) struct Visited(HashSet<u64>);

impl Visited {
    /// Whether the walk goes on into `inode`. It does so only if it `has_room` for another level.
    pub fn enters(
        &mut self,
        inode: &Inode,
        listed_as: Option<Kind>,
        has_room: bool,
    ) -> Result<bool> {
        let kind = inode.attributes.kind;
        if listed_as.is_some_and(|listed| listed != kind) {
            return Err(Error::Corrupt("entry and inode differ in type"));
        }
        let enters = kind == Kind::Directory && has_room;
        if enters && !self.0.insert(inode.id) {
            return Err(Error::Corrupt("directory is in a cycle or has two parents"));
        }
        Ok(enters)
    }
}

/// Appends `name` to `path`.
pub(super) fn push_name(path: &mut Vec<u8>, name: &[u8]) {
    if !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend(name);
}

/// A directory that is being listed.
struct Level {
    directory: Rc<Inode>,
    path_len: usize,
    listing: Listing,
}

/// An iterator over a tree, with each directory before its entries.
pub struct Walk<'a> {
    image: Inodes<'a>,
    path: Vec<u8>,
    start: Option<Inode>,
    levels: Vec<Level>,
    max_depth: usize,
    visited: Visited,
}

impl<'a> Walk<'a> {
    /// Starts at `start`, which is called `path`.
    pub fn new(image: Inodes<'a>, path: &[u8], start: Inode) -> Self {
        Self {
            image,
            path: path.to_vec(),
            start: Some(start),
            levels: Vec::new(),
            max_depth: usize::MAX,
            visited: Visited::default(),
        }
    }

    /// Goes no more than `max_depth` names below the start.
    pub fn max_depth(self, max_depth: usize) -> Self {
        Self { max_depth, ..self }
    }

    /// How many directories it is in, counting the latest entry if that is one.
    pub fn depth(&self) -> usize {
        self.levels.len()
    }

    /// Leaves out what is below the latest entry.
    pub fn prune(&mut self) {
        if (self.levels.last()).is_some_and(|level| !level.listing.has_begun()) {
            self.levels.pop();
        }
    }

    fn enter(&mut self, inode: Inode, listed_as: Option<Kind>) -> Result<Rc<Inode>> {
        let inode = Rc::new(inode);
        let has_room = self.levels.len() < self.max_depth;
        if !self.visited.enters(&inode, listed_as, has_room)? {
            return Ok(inode);
        }
        self.levels.push(Level {
            directory: Rc::clone(&inode),
            path_len: self.path.len(),
            listing: Listing::new(),
        });
        Ok(inode)
    }

    fn entry(&self, inode: Result<Rc<Inode>>, parent: Option<Rc<Inode>>) -> Entry {
        Entry {
            path: self.path.clone(),
            inode,
            parent,
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        if let Some(start) = self.start.take() {
            let inode = self.enter(start, None);
            return Some(self.entry(inode, None));
        }
        loop {
            let depth = self.levels.len();
            let level = self.levels.last_mut()?;
            self.path.truncate(level.path_len);
            let count = (HELD_NAMES / depth).max(FEWEST_HELD_NAMES);
            match level.listing.next(self.image, &level.directory, count) {
                Some(Ok(child)) => {
                    let parent = Rc::clone(&level.directory);
                    push_name(&mut self.path, child.name.as_encoded_bytes());
                    let inode = self.image.inode(child.id);
                    let inode = inode.and_then(|inode| self.enter(inode, child.kind));
                    return Some(self.entry(inode, Some(parent)));
                }
                Some(Err(failure)) => {
                    self.levels.pop();
                    return Some(self.entry(Err(failure), None));
                }
                None => drop(self.levels.pop()),
            }
        }
    }
}
