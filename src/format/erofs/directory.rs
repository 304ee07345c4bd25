// SPDX-License-Identifier: GPL-2.0

//! Listing and lookup.
//!
//! Each block of a directory is an array of entries followed by their names. Names are in bytewise
//! order across the whole directory, `.` and `..` among them. A position is an entry's offset.

use core::cmp::Ordering;

use super::content::View;
use super::cursor::{align, Chunk, Cursor};
use super::layout::{Superblock, DIRENT_LEN, NAME_MAX};
use super::node::Node;
use crate::format::fields::{Checked, Fields};
use crate::format::{DirEntry, Error, Flow, Kind, Result, Source};

const BAD_BLOCK: Error = Error::Corrupt("invalid directory block");

struct Entry<'a> {
    name: &'a [u8],
    nid: u64,
    kind: u8,
}

struct Block<'a> {
    bytes: &'a [u8],
    /// At least 1.
    count: usize,
}

impl<'a> Block<'a> {
    #[inline]
    fn read(
        superblock: &Superblock,
        node: &Node,
        cursor: &'a mut Cursor<'_, impl Chunk>,
        start: u64,
    ) -> Result<Self> {
        let len = node.size.minus(start)?.min(superblock.block_size().into());
        let bytes = cursor.bytes(start, len as usize)?;
        // The first name starts where the entries end.
        let names_at = usize::from(Fields::little(bytes).skip(8)?.u16()?);
        if names_at == 0 || names_at >= bytes.len() || names_at % DIRENT_LEN != 0 {
            return Err(BAD_BLOCK);
        }
        let count = names_at / DIRENT_LEN;
        Ok(Self { bytes, count })
    }

    #[inline]
    fn entry(&self, index: usize) -> Result<Entry<'a>> {
        let mut fields = Fields::little(self.bytes);
        fields.skip(index.times(DIRENT_LEN)?)?;
        let (nid, name_at, kind) = (fields.u64()?, usize::from(fields.u16()?), fields.u8()?);
        let name = if index.plus(1)? < self.count {
            self.bytes.get(name_at..fields.skip(9)?.u16()?.into())
        } else {
            let padded = self.bytes.get(name_at..);
            padded.and_then(|padded| padded.split(|&byte| byte == 0).next())
        };
        match name.ok_or(BAD_BLOCK)? {
            name if (1..=NAME_MAX).contains(&name.len()) => Ok(Entry { name, nid, kind }),
            _ => Err(Error::Corrupt("invalid name in directory")),
        }
    }

    /// Where `name` is in the order of the directory: before this block, after it, or within its
    /// range, and then with its nid if it exists.
    #[inline]
    fn search(&self, name: &[u8]) -> Result<(Ordering, Option<u64>)> {
        let (mut low, mut high) = (0, self.count);
        // The ends come first, as they rule out most blocks.
        let mut probe = 0;
        while low < high {
            let entry = self.entry(probe)?;
            match name.cmp(entry.name) {
                Ordering::Equal => return Ok((Ordering::Equal, Some(entry.nid))),
                Ordering::Less => high = probe,
                Ordering::Greater => low = probe.plus(1)?,
            }
            probe = match probe {
                0 => self.count.minus(1)?,
                _ => low.plus(high)? / 2,
            };
        }
        let side = match low {
            0 => Ordering::Less,
            _ if low == self.count => Ordering::Greater,
            _ => Ordering::Equal,
        };
        Ok((side, None))
    }
}

pub(super) fn list(
    image: View<'_, impl Source>,
    node: &Node,
    position: u64,
    sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
) -> Result {
    if position >= node.size {
        return Ok(());
    }
    let superblock = &image.tables.superblock;
    let space = |offset| image.content(node, offset);
    let mut cursor = Cursor::new(&space);
    let within = superblock.within_block(position);
    let mut start = position.minus(within.into())?;
    let mut first = (within as usize).div_ceil(DIRENT_LEN);
    while start < node.size {
        let block = Block::read(superblock, node, &mut cursor, start)?;
        for index in first..block.count {
            let entry = block.entry(index)?;
            if matches!(entry.name, b"." | b"..") {
                continue;
            }
            let flow = sink(&DirEntry {
                name: entry.name,
                id: entry.nid,
                number: superblock.inode_number(entry.nid),
                kind: Kind::from_dirent_type(entry.kind),
                next: start.plus(index.plus(1)?.times(DIRENT_LEN)? as u64)?,
            })?;
            if flow == Flow::Stop {
                return Ok(());
            }
        }
        start = start.plus(superblock.block_size().into())?;
        first = 0;
    }
    Ok(())
}

/// The nid of `name`, by binary search.
pub(super) fn find(image: View<'_, impl Source>, node: &Node, name: &[u8]) -> Result<Option<u64>> {
    let superblock = &image.tables.superblock;
    let space = |offset| image.content(node, offset);
    let mut cursor = Cursor::new(&space);
    let mut low = 0;
    let mut high = align(node.size, superblock.block_size().into())? >> superblock.block_bits;
    while low < high {
        let middle = low.plus(high)? / 2;
        let block = Block::read(superblock, node, &mut cursor, superblock.bytes(middle)?)?;
        match block.search(name)? {
            (Ordering::Less, _) => high = middle,
            (Ordering::Greater, _) => low = middle.plus(1)?,
            (Ordering::Equal, nid) => return Ok(nid),
        }
    }
    Ok(None)
}
