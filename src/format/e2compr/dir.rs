// SPDX-License-Identifier: GPL-2.0

//! Directories, read in the order they are stored.

use super::layout::feature;
use super::node::Node;
use super::superblock::Superblock;
use super::tree;
use crate::format::fields::{Checked, Endian, Fields};
use crate::format::window::Window;
use crate::format::{DirEntry, Error, Flow, Kind, Result, Source};

const ENTRY_HEAD_LEN: usize = 8;
const SMALLEST_ENTRY: usize = 12;

/// Reads the blocks of one directory.
pub(super) struct Directory<'a, S: Source> {
    superblock: &'a Superblock,
    node: &'a Node,
    slots: Window<'a, S>,
    data: Window<'a, S>,
}

impl<'a, S: Source> Directory<'a, S> {
    pub(super) fn new(superblock: &'a Superblock, source: &'a S, node: &'a Node) -> Self {
        Self {
            superblock,
            node,
            slots: Window::new(source),
            data: Window::new(source),
        }
    }

    pub(super) fn blocks(&self) -> u64 {
        self.node.size.wrapping_shr(self.superblock.block_shift)
    }

    pub(super) fn block(&mut self, index: u64) -> Result<&[u8]> {
        if index >= self.blocks() {
            return Err(Error::Corrupt("block is outside its directory"));
        }
        let span = tree::span(self.superblock, &mut self.slots, self.node, index)?;
        let block = match span.slots {
            Some(at) => self.slots.u32(at, Endian::Little)?,
            None => 0,
        };
        if block == 0 {
            return Err(Error::Corrupt("hole in directory"));
        }
        let offset = self.superblock.block_offset(block)?;
        self.data.bytes(offset, self.superblock.block_size as usize)
    }

    /// Visits the names from the entry that starts at `position`, each with its own position.
    #[inline]
    pub(super) fn scan(
        &mut self,
        position: u64,
        mut visit: impl FnMut(u64, &DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        let shift = self.superblock.block_shift;
        let first = position.wrapping_shr(shift);
        let mut skip = position.minus(first.wrapping_shl(shift))?.narrow()?;
        for index in first..self.blocks() {
            let flow = self.scan_block(index, skip, |position, entry| match entry.name {
                b"." | b".." if index == 0 => Ok(Flow::Continue),
                _ => visit(position, entry),
            })?;
            if flow == Flow::Stop {
                break;
            }
            skip = 0;
        }
        Ok(())
    }

    /// The inode that `name` has in one block.
    pub(super) fn find_in_block(&mut self, index: u64, name: &[u8]) -> Result<Option<u64>> {
        let mut found = None;
        self.scan_block(index, 0, |_, entry| {
            found = (entry.name == name).then_some(entry.id);
            Ok(found.map_or(Flow::Continue, |_| Flow::Stop))
        })?;
        Ok(found)
    }

    #[inline]
    fn scan_block(
        &mut self,
        index: u64,
        skip: usize,
        mut visit: impl FnMut(u64, &DirEntry<'_>) -> Result<Flow>,
    ) -> Result<Flow> {
        let typed = self.superblock.has_incompatible(feature::INCOMPAT_FILETYPE);
        let mut position = index
            .wrapping_shl(self.superblock.block_shift)
            .plus(skip as u64)?;
        let block = self.block(index)?;
        let mut rest = block.get(skip..).unwrap_or_default();
        while !rest.is_empty() {
            let mut fields = Fields::little(rest);
            let id = u64::from(fields.u32()?);
            let len = match fields.u16()? {
                // The length of a 64 KiB block does not fit the field.
                0 | u16::MAX if block.len() > u16::MAX.into() => block.len(),
                len => len.into(),
            };
            let (name_len, type_code) = (usize::from(fields.u8()?), fields.u8()?);
            let needed = ENTRY_HEAD_LEN.plus(name_len)?.max(SMALLEST_ENTRY);
            rest = rest
                .get(len..)
                .filter(|_| len % 4 == 0 && len >= needed)
                .ok_or(Error::Corrupt("invalid length of directory entry"))?;
            let entry = DirEntry {
                name: fields.bytes(name_len)?,
                id,
                number: id,
                kind: Kind::from_dirent_type(type_code).filter(|_| typed),
                next: position.plus(len as u64)?,
            };
            if id != 0 && visit(position, &entry)? == Flow::Stop {
                return Ok(Flow::Stop);
            }
            position = entry.next;
        }
        Ok(Flow::Continue)
    }
}
