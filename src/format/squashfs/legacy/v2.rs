// SPDX-License-Identifier: GPL-2.0

//! Version 2 has no inode numbers and no link counts. Only files and directories have a time.

use super::bits::Bits;
use crate::format::fields::Endian;
use crate::format::squashfs::layout;
use crate::format::squashfs::metadata::Cursor;
use crate::format::squashfs::position::Position;
use crate::format::squashfs::records::{
    self, Body, Directory, Entry, IndexEntry, Record, Run, Superblock,
};
use crate::format::{Kind, Result, Source};

pub const SUPERBLOCK_LEN: usize = 63;
pub const RUN_LEN: usize = 4;
pub const ENTRY_LEN: usize = 3;
pub const INDEX_ENTRY_LEN: usize = 8;

/// The extended directory.
const LAST_TYPE: u16 = 8;

/// A number for the inode with this id. Inodes are at least 4 bytes apart, in blocks of 8 KiB.
#[inline]
pub(super) fn number(id: u64) -> u64 {
    (((id >> 16) << 11) | ((id & 0x1fff) >> 2)).wrapping_add(1)
}

pub fn inode(superblock: &Superblock, cursor: &mut Cursor<'_, impl Source>) -> Result<Record> {
    let id = cursor.position().reference(superblock.inode_table)?;
    let (mut record, extended) = super::inode_start(superblock, cursor, LAST_TYPE)?;
    record.number = number(id);
    if record.kind == Kind::File {
        record.mtime = cursor.u32()?;
        let start = cursor.u32()?.into();
        super::file(cursor, start, false, &mut record)?;
    } else {
        other_than_file(superblock, cursor, extended, &mut record)?;
    }
    Ok(record)
}

/// Reads the fields that follow an inode's ids. Version 1 has the same.
pub(super) fn other_than_file(
    superblock: &Superblock,
    cursor: &mut Cursor<'_, impl Source>,
    extended: bool,
    record: &mut Record,
) -> Result {
    match record.kind {
        Kind::Directory => {
            let (len, offset) = super::size_and_offset(cursor, superblock.endian, extended)?;
            record.size = len.into();
            record.mtime = cursor.u32()?;
            let block = Bits::new(cursor.array::<3>()?, superblock.endian).take(24);
            record.body = Body::Directory(Directory {
                listing: Position::new(superblock.directory_table, block.into(), offset)?,
                len,
                index_entries: if extended { cursor.u16()? } else { 0 },
                index: cursor.position(),
                parent: 0,
            });
        }
        Kind::Symlink => layout::symlink(cursor.u16()?.into(), cursor, record)?,
        Kind::BlockDevice | Kind::CharDevice => record.device = cursor.u16()?.into(),
        Kind::File | Kind::Fifo | Kind::Socket => {}
    }
    Ok(())
}

#[inline]
pub fn run(bytes: [u8; RUN_LEN], endian: Endian) -> Run {
    let mut bits = Bits::new(bytes, endian);
    Run {
        entries: bits.take(8).wrapping_add(1),
        block: bits.take(24),
        number: 0,
    }
}

#[inline]
pub fn entry(bytes: [u8; ENTRY_LEN], endian: Endian, run: &Run) -> Result<Entry> {
    let (offset, type_code, name_len) = super::entry_start(bytes, endian)?;
    let id = run.id(offset);
    Ok(Entry {
        id,
        number: number(id),
        type_code,
        name_len,
    })
}

pub fn index_entry(bytes: [u8; INDEX_ENTRY_LEN], endian: Endian) -> Result<IndexEntry> {
    let mut bits = Bits::new(bytes, endian);
    Ok(IndexEntry {
        offset: bits.take(27),
        block: bits.take(29),
        name_len: records::name_len(bits.take(8))?,
    })
}
