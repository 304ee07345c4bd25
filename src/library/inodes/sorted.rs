// SPDX-License-Identifier: GPL-2.0

//! Every entry under a directory, in the bytewise order of their paths.

use std::ffi::OsString;
use std::rc::Rc;

use super::content::Inodes;
use super::listing::{Child, Listing};
use super::walk::{push_name, Entry, Visited};
use crate::format::{Error, Inode};

/// Gives what a [`Walk`](super::Walk) does, sorted. It holds the names of only the directories that
/// it is in.
pub struct SortedWalk<'a> {
    image: Inodes<'a>,
    path: Vec<u8>,
    start: Option<Inode>,
    levels: Vec<Level>,
    max_depth: usize,
    visited: Visited,
    /// Whether the latest entry is a directory that is yet to be entered.
    can_prune: bool,
}

/// A directory that is being listed.
struct Level {
    directory: Rc<Inode>,
    path_len: usize,
    /// The names to come, the first one last.
    children: Vec<Child>,
    /// Directories that have been given, the first to enter last. `a.b` comes between `a` and `a/x`.
    waiting: Vec<(OsString, Rc<Inode>)>,
    failure: Option<Error>,
}

impl<'a> SortedWalk<'a> {
    /// Starts at `start`, which is called `path`, and goes no more than `max_depth` names below it.
    pub fn new(image: Inodes<'a>, path: &[u8], start: Inode, max_depth: usize) -> Self {
        Self {
            image,
            path: path.to_vec(),
            start: Some(start),
            levels: Vec::new(),
            max_depth,
            visited: Visited::default(),
            can_prune: false,
        }
    }

    /// Leaves out what is below the latest entry, unless that is the start.
    pub fn prune(&mut self) {
        if let (true, Some(level)) = (std::mem::take(&mut self.can_prune), self.levels.last_mut()) {
            level.waiting.pop();
        }
    }

    fn enter(&mut self, directory: Rc<Inode>) {
        let (mut listing, mut children, mut failure) = (Listing::new(), Vec::new(), None);
        while let Some(child) = listing.next(self.image, &directory, 4096) {
            match child {
                Ok(child) => children.push(child),
                Err(error) => failure = Some(error),
            }
        }
        children.sort_by(|one, other| one.name.cmp(&other.name));
        children.reverse();
        self.levels.push(Level {
            directory,
            path_len: self.path.len(),
            children,
            waiting: Vec::new(),
            failure,
        });
    }
}

impl Level {
    /// Takes the directory whose entries come before the next name.
    fn take_due(&mut self) -> Option<(OsString, Rc<Inode>)> {
        let below = self.waiting.last()?.0.as_encoded_bytes().iter().chain(b"/");
        let is_due =
            (self.children.last()).is_none_or(|next| below.lt(next.name.as_encoded_bytes()));
        is_due.then(|| self.waiting.pop())?
    }
}

impl Iterator for SortedWalk<'_> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        self.can_prune = false;
        let entry = |path: &[u8], inode, parent| Entry {
            path: path.to_vec(),
            inode,
            parent,
        };
        if let Some(start) = self.start.take().map(Rc::new) {
            if self.visited.enters(&start, None, self.max_depth != 0) == Ok(true) {
                self.enter(Rc::clone(&start));
            }
            return Some(entry(&self.path, Ok(start), None));
        }
        loop {
            let has_room = self.levels.len() < self.max_depth;
            let level = self.levels.last_mut()?;
            self.path.truncate(level.path_len);
            if let Some(failure) = level.failure.take() {
                return Some(entry(&self.path, Err(failure), None));
            }
            if let Some((name, directory)) = level.take_due() {
                push_name(&mut self.path, name.as_encoded_bytes());
                self.enter(directory);
                continue;
            }
            let Some(child) = level.children.pop() else {
                self.levels.pop();
                continue;
            };
            push_name(&mut self.path, child.name.as_encoded_bytes());
            let inode = self.image.inode(child.id).map(Rc::new).and_then(|inode| {
                self.can_prune = self.visited.enters(&inode, child.kind, has_room)?;
                if self.can_prune {
                    level.waiting.push((child.name, Rc::clone(&inode)));
                }
                Ok(inode)
            });
            return Some(entry(&self.path, inode, Some(Rc::clone(&level.directory))));
        }
    }
}
