// SPDX-License-Identifier: GPL-2.0

//! Tables of fixed-size entries, read on demand. Each is a list of pointers to metadata blocks.

use super::legacy;
use super::metadata::Cursor;
use super::position::{Position, BLOCK_LEN};
use super::records::{BlockSize, Version, BAD_ID_INDEX};
use super::state::Squashfs;
use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Result, Source};

/// A block that holds the tails of several files.
pub struct Fragment {
    pub start: u64,
    pub stored_len: u32,
    pub compressed: bool,
}

impl Squashfs {
    /// A cursor at entry `index` of the table whose pointers are at `table`.
    pub(super) fn table_entry<'a, S: Source>(
        &'a self,
        source: &'a S,
        table: u64,
        index: u32,
        entry_len: u32,
    ) -> Result<Cursor<'a, S>> {
        const BLOCK: u64 = BLOCK_LEN as u64;

        let offset = u64::from(index).times(entry_len.into())?;
        let superblock = &self.superblock;
        let pointer = table.plus((offset / BLOCK).times(superblock.offset_len().into())?)?;
        let block = match superblock.version {
            Version::V2 => Fields::new(&source.read_array::<4>(pointer)?, superblock.endian)
                .u32()?
                .into(),
            _ => Fields::new(&source.read_array::<8>(pointer)?, superblock.endian).u64()?,
        };
        Ok(self.cursor(source, Position::new(block, 0, (offset % BLOCK) as u16)?))
    }

    /// The uid or gid with this index.
    #[inline]
    pub(super) fn id(&self, source: &impl Source, index: u16) -> Result<u32> {
        if let Some(id) = self.ids.get(index) {
            return Ok(id);
        }
        let id = self.read_id(source, index)?;
        self.ids.insert(index, id);
        Ok(id)
    }

    #[inline(never)]
    fn read_id(&self, source: &impl Source, index: u16) -> Result<u32> {
        let superblock = &self.superblock;
        if superblock.version != Version::V4 {
            return legacy::id(superblock, source, index);
        }
        if index >= superblock.ids {
            return Err(BAD_ID_INDEX);
        }
        self.table_entry(source, superblock.id_table, index.into(), 4)?
            .u32()
    }

    pub(super) fn fragment(&self, source: &impl Source, index: u32) -> Result<Fragment> {
        let superblock = &self.superblock;
        if index >= superblock.fragments {
            return Err(Error::Corrupt("fragment index is out of range"));
        }
        let len = superblock.fragment_len();
        let mut cursor = self.table_entry(source, superblock.fragment_table, index, len)?;
        let start = match superblock.version {
            Version::V2 => cursor.u32()?.into(),
            _ => cursor.u64()?,
        };
        let size = BlockSize(cursor.u32()?);
        let stored_len = size.stored_len(superblock.block_size)?;
        superblock.check_range(start, stored_len)?;
        Ok(Fragment {
            start,
            stored_len,
            compressed: size.is_compressed(),
        })
    }

    /// The id of the inode with this number, in an image with an export table.
    pub(super) fn exported(&self, source: &impl Source, number: u32) -> Result<u64> {
        if !(1..=self.superblock.inodes).contains(&number) {
            return Err(Error::Corrupt("inode number is out of range"));
        }
        self.table_entry(source, self.superblock.export_table, number.minus(1)?, 8)?
            .u64()
    }
}
