// SPDX-License-Identifier: GPL-2.0

//! The entries to extract, in batches of bounded size. Directories and the first names of hard
//! links outlast their batch.

use std::collections::{hash_map, HashMap};
use std::hash::RandomState;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::format::{Data, Error, Flow, Inode, Kind, Result};
use crate::inodes::Entry;
use crate::inodes::Inodes;

use super::report::Report;
use super::selection::{Entries, Selection};
use super::twins::Names;
use crate::failure::{self, ensure};

/// The memory that a batch takes.
const BATCH_BYTES: usize = 56 << 20;

/// The root's place among the directories.
pub const ROOT: u32 = 0;

/// A name in a directory.
pub struct Item {
    /// The inode.
    pub id: u64,
    /// The bytes in a regular file, counted for its first name only.
    pub size: u64,
    /// Where the end of its content is stored. Files that share a unit have the same.
    pub stored_at: u64,
    pub directory: u32,
    pub role: Role,
    name_at: u32,
    name_len: u16,
}

#[derive(Clone, Copy)]
pub enum Role {
    /// It is the directory with this index.
    Directory(u32),
    /// It is the only name of its inode.
    Only,
    /// It is the [`First`] with this index.
    First(u32),
    /// It is another name for that.
    Link(u32),
}

pub struct Directory {
    pub id: u64,
    pub parent: u32,
    /// How many directories are above it.
    pub depth: u32,
    pub name: Box<[u8]>,
}

/// The first name of an inode that has several.
pub struct First {
    pub directory: u32,
    pub name: Box<[u8]>,
    is_written: AtomicBool,
}

/// The entries that are at hand.
#[derive(Default)]
pub struct Batch {
    /// The batch, each directory before its entries.
    pub items: Vec<Item>,
    names: Vec<u8>,
    /// By the index of an item, the earlier names that the target may take its name for.
    pub twins: HashMap<usize, Vec<Box<[u8]>>>,
    /// All so far, in the same order.
    pub directories: Vec<Directory>,
    firsts: Vec<First>,
}

impl Batch {
    pub fn name(&self, item: &Item) -> &[u8] {
        &self.names[item.name_at as usize..][..item.name_len.into()]
    }

    pub fn path(&self, item: &Item) -> Vec<u8> {
        self.path_in(item.directory, self.name(item))
    }

    /// The path of `name`, from `.`. The root's name is empty.
    pub fn path_in(&self, mut directory: u32, name: &[u8]) -> Vec<u8> {
        let mut names = Vec::from_iter((!name.is_empty()).then_some(name));
        while directory != ROOT {
            let Directory { parent, name, .. } = &self.directories[directory as usize];
            names.push(name);
            directory = *parent;
        }
        names.push(b".");
        names.reverse();
        names.join(&b'/')
    }

    /// Sorts the batch as its content is stored, so that each shared unit is wanted only once.
    pub fn sort_by_storage(&mut self) {
        (self.items).sort_unstable_by_key(|item| (item.stored_at, item.name_at));
    }

    /// Lets the other names of `item` link to it.
    pub fn set_written(&self, item: &Item) {
        if let Role::First(index) = item.role {
            self.firsts[index as usize].is_written.store(true, Relaxed);
        }
    }

    /// What a [`Role::Link`] links to. Whatever else may have that name is not ours.
    pub fn first(&self, index: u32) -> failure::Result<&First> {
        let first = &self.firsts[index as usize];
        ensure!(
            first.is_written.load(Relaxed),
            "it is a hard link to a file that was not extracted"
        );
        Ok(first)
    }
}

/// A directory that the walk is in.
struct Level {
    id: u64,
    index: u32,
    names: Names,
}

/// Cuts a selection into one [`Batch`] after another.
pub struct Batches<'a> {
    pub image: Inodes<'a>,
    pub batch: Batch,
    /// Whether the batch is the last.
    pub is_done: bool,
    pub report: &'a Report<'a>,
    entries: Entries<'a>,
    levels: Vec<Level>,
    firsts: HashMap<u64, u32>,
    hasher: RandomState,
}

impl<'a> Batches<'a> {
    pub fn new(
        image: Inodes<'a>,
        selection: &'a Selection,
        report: &'a Report<'a>,
    ) -> Result<Self> {
        Ok(Self {
            image,
            batch: Batch::default(),
            is_done: false,
            report,
            entries: selection.entries(image)?,
            levels: Vec::new(),
            firsts: HashMap::new(),
            hasher: RandomState::new(),
        })
    }

    /// Replaces the batch with the next, and says whether there is one.
    pub fn advance(&mut self) -> failure::Result<bool> {
        self.batch.items.clear();
        self.batch.names.clear();
        self.batch.twins.clear();
        while self.batch.items.len() * size_of::<Item>() + self.batch.names.len() < BATCH_BYTES {
            self.report.go_on()?;
            let Some(entry) = self.entries.next() else {
                self.is_done = true;
                break;
            };
            if let Err(error) = self.add(&entry) {
                self.entries.walk.prune();
                self.report.lose(&entry.path, error);
            }
        }
        Ok(!self.batch.items.is_empty())
    }

    fn add(&mut self, entry: &Entry) -> Result {
        let inode = entry.inode.clone()?;
        let ((directory, twins), name) = match &entry.parent {
            Some(parent) => (self.claim(parent.id, entry.name())?, entry.name()),
            None => ((ROOT, Vec::new()), &b""[..]),
        };
        let role = self.role(&inode, directory, name)?;
        let size = match role {
            Role::Only | Role::First(_) if inode.attributes.kind == Kind::File => {
                inode.attributes.size
            }
            _ => 0,
        };
        if !twins.is_empty() {
            self.batch.twins.insert(self.batch.items.len(), twins);
        }
        self.batch.items.push(Item {
            id: inode.id,
            size,
            stored_at: self.stored_at(&inode, size),
            directory,
            role,
            name_at: self.batch.names.len() as u32,
            name_len: name.len() as u16,
        });
        self.batch.names.extend(name);
        Ok(())
    }

    /// Takes `name` in the directory with id `parent`, and gives that directory's index and the
    /// name's twins.
    fn claim(&mut self, parent: u64, name: &[u8]) -> Result<(u32, Vec<Box<[u8]>>)> {
        while self.levels.last().is_some_and(|level| level.id != parent) {
            self.levels.pop();
        }
        let level = self.levels.last_mut().expect("the walk is in its parent");
        let twins = level.names.add(name, &self.hasher);
        Ok((
            level.index,
            twins.ok_or(Error::Corrupt("the name is repeated in its directory"))?,
        ))
    }

    fn role(&mut self, inode: &Inode, directory: u32, name: &[u8]) -> Result<Role> {
        let index =
            |len: usize| u32::try_from(len).map_err(|_| Error::Limit("more than 2^32 entries"));
        let id = inode.id;
        if inode.attributes.kind == Kind::Directory {
            let index = index(self.batch.directories.len())?;
            let (parent, name, names) = (directory, name.into(), Names::default());
            let depth = self.levels.len() as u32;
            self.batch.directories.push(Directory {
                id,
                parent,
                depth,
                name,
            });
            self.levels.push(Level { id, index, names });
            return Ok(Role::Directory(index));
        }
        if inode.attributes.links <= 1 {
            return Ok(Role::Only);
        }
        Ok(match self.firsts.entry(id) {
            hash_map::Entry::Occupied(first) => Role::Link(*first.get()),
            hash_map::Entry::Vacant(first) => {
                let index = *first.insert(index(self.batch.firsts.len())?);
                self.batch.firsts.push(First {
                    directory,
                    name: name.into(),
                    is_written: AtomicBool::new(false),
                });
                Role::First(index)
            }
        })
    }

    fn stored_at(&self, inode: &Inode, size: u64) -> u64 {
        let mut stored_at = 0;
        // Reading the file will meet the same failure.
        let _ = (self.image).for_each_extent(inode, size.saturating_sub(1)..size, |extent, _| {
            stored_at = match &extent.data {
                Data::Hole => 0,
                Data::Plain(at) | Data::Inline(at) => at.offset,
                Data::Encoded { unit, .. } => unit.start.offset,
            };
            Ok(Flow::Stop)
        });
        stored_at
    }
}
