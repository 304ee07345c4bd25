// SPDX-License-Identifier: GPL-2.0

//! Finds a directory's parent. A directory records only the parent's inode number, and the export
//! table that turns a number into an id is optional. Some writers get either wrong, since the C
//! driver needs neither for reading, so they are only hints: the parent is whoever lists the child.

use super::directory::Span;
use super::metadata::Cursor;
use super::position::Position;
use super::records::{self, Body, Directory, Record, Version, NO_TABLE};
use super::state::Squashfs;
use crate::format::{unless_damaged, Error, Flow, Kind, Result, Source};

impl Squashfs {
    /// The parent of directory `child`. It should have inode number `number`, unless that is 0.
    pub(super) fn find_parent(&self, source: &impl Source, child: u64, number: u32) -> Result<u64> {
        if self.superblock.export_table != NO_TABLE {
            let hinted = self.exported(source, number).and_then(|id| {
                Ok(self
                    .lists(source, &self.record(source, id)?, child)?
                    .then_some(id))
            });
            if let Some(parent) = unless_damaged(hinted)?.flatten() {
                return Ok(parent);
            }
        }
        if let Some(parent) = self.descend_to(source, child)? {
            return Ok(parent);
        }
        if number != 0 {
            if let Some(parent) = self.search_inodes(source, child, Some(number.into()))? {
                return Ok(parent);
            }
        }
        let parent = self.search_inodes(source, child, None)?;
        parent.ok_or(Error::Corrupt("directory has no parent"))
    }

    /// Whether the hints of directory `child` lead to the parent with this id and inode number.
    pub(super) fn hints_at(
        &self,
        source: &impl Source,
        child: u64,
        hint: u32,
        (id, number): (u64, u64),
    ) -> Result<bool> {
        if matches!(self.superblock.version, Version::V3 | Version::V4) && number != hint.into() {
            return Ok(false);
        }
        let found = match self.superblock.export_table {
            NO_TABLE => self.find_parent(source, child, hint),
            _ => self.exported(source, hint),
        };
        Ok(unless_damaged(found)? == Some(id))
    }

    /// Whether `record` is a directory with the subdirectory `child`.
    fn lists(&self, source: &impl Source, record: &Record, child: u64) -> Result<bool> {
        let Body::Directory(directory) = &record.body else {
            return Ok(false);
        };
        Ok(self.first_subdirectory_from(source, directory, child)? == Some(child))
    }

    /// The slow way: tries every inode, or every one that has `number`.
    fn search_inodes(
        &self,
        source: &impl Source,
        child: u64,
        number: Option<u64>,
    ) -> Result<Option<u64>> {
        let mut parent = None;
        self.for_each_inode(source, self.superblock.inodes, &mut |id, record| {
            let is_candidate = number.is_none_or(|number| number == record.number);
            if is_candidate && self.lists(source, record, child)? {
                parent = Some(id);
                return Ok(Flow::Stop);
            }
            Ok(Flow::Continue)
        })?;
        Ok(parent)
    }

    /// The quick way. mksquashfs writes a directory's inode just after those of its subtree, so the
    /// path to `child` leads through the lowest id above it at each level. Ids fall, so this ends.
    fn descend_to(&self, source: &impl Source, child: u64) -> Result<Option<u64>> {
        let mut current = self.superblock.root;
        loop {
            let record = self.record(source, current)?;
            match self.first_subdirectory_from(source, record.body.directory()?, child)? {
                Some(id) if id == child => return Ok(Some(current)),
                Some(id) if id < current => current = id,
                _ => return Ok(None),
            }
        }
    }

    /// The lowest id of a subdirectory that is at least `floor`.
    fn first_subdirectory_from(
        &self,
        source: &impl Source,
        directory: &Directory,
        floor: u64,
    ) -> Result<Option<u64>> {
        let mut lowest = None;
        self.scan(source, Span::whole(directory), None, |entry, _, _| {
            if (floor..lowest.unwrap_or(u64::MAX)).contains(&entry.id)
                && records::kind(entry.type_code) == Ok(Kind::Directory)
            {
                lowest = Some(entry.id);
            }
            Ok(if lowest == Some(floor) {
                Flow::Stop
            } else {
                Flow::Continue
            })
        })?;
        Ok(lowest)
    }

    /// Visits the first `count` inodes of the inode table, with their ids.
    pub(super) fn for_each_inode(
        &self,
        source: &impl Source,
        count: u32,
        visit: &mut dyn FnMut(u64, &Record) -> Result<Flow>,
    ) -> Result {
        let table = self.superblock.inode_table;
        let mut cursor = self.inode_cursor(source, Position::new(table, 0, 0)?);
        for _ in 0..count {
            let id = cursor.position().reference(table)?;
            let record = self.next_record(&mut cursor)?;
            if visit(id, &record)? == Flow::Stop {
                break;
            }
            self.skip_list(&mut cursor, &record.body)?;
        }
        Ok(())
    }

    /// Passes over the block list or the index that ends an inode.
    fn skip_list(&self, cursor: &mut Cursor<'_, impl Source>, body: &Body) -> Result {
        match body {
            Body::File(file) => cursor.skip(self.list_len(file)?),
            Body::Directory(directory) => (0..directory.index_entries).try_for_each(|_| {
                let entry = self.next_index_entry(cursor)?;
                cursor.skip(entry.name_len as u64)
            }),
            _ => Ok(()),
        }
    }
}
