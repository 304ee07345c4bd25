// SPDX-License-Identifier: GPL-2.0

//! Version 3 adds inode numbers, link counts, parents and 64-bit offsets.

use crate::format::fields::{Endian, Fields};
use crate::format::squashfs::layout;
use crate::format::squashfs::metadata::Cursor;
use crate::format::squashfs::position::Position;
use crate::format::squashfs::records::{
    self, Body, Directory, Entry, IndexEntry, Record, Run, Superblock,
};
use crate::format::{Kind, Result, Source};

pub const SUPERBLOCK_LEN: usize = 119;
pub const RUN_LEN: usize = 9;
pub const ENTRY_LEN: usize = 5;
pub const INDEX_ENTRY_LEN: usize = 9;

/// The extended file.
const LAST_TYPE: u16 = 9;

pub fn inode(superblock: &Superblock, cursor: &mut Cursor<'_, impl Source>) -> Result<Record> {
    let (mut record, extended) = super::inode_start(superblock, cursor, LAST_TYPE)?;
    record.mtime = cursor.u32()?;
    record.number = cursor.u32()?.into();
    if extended || record.kind != Kind::File {
        record.links = cursor.u32()?;
    }
    match record.kind {
        Kind::File => {
            let start = cursor.u64()?;
            super::file(cursor, start, extended, &mut record)?;
        }
        Kind::Directory => {
            let (size, offset) = super::size_and_offset(cursor, superblock.endian, extended)?;
            record.size = size.into();
            record.body = Body::Directory(Directory {
                listing: Position::new(superblock.directory_table, cursor.u32()?.into(), offset)?,
                len: size.saturating_sub(layout::DOTS_LEN),
                index_entries: if extended { cursor.u16()? } else { 0 },
                parent: cursor.u32()?,
                index: cursor.position(),
            });
        }
        Kind::Symlink => layout::symlink(cursor.u16()?.into(), cursor, &mut record)?,
        Kind::BlockDevice | Kind::CharDevice => record.device = cursor.u16()?.into(),
        Kind::Fifo | Kind::Socket => {}
    }
    Ok(record)
}

#[inline]
pub fn run(bytes: [u8; RUN_LEN], endian: Endian) -> Result<Run> {
    let mut fields = Fields::new(&bytes, endian);
    Ok(Run {
        entries: u32::from(fields.u8()?).wrapping_add(1),
        block: fields.u32()?,
        number: fields.u32()?,
    })
}

#[inline]
pub fn entry(bytes: [u8; ENTRY_LEN], endian: Endian, run: &Run) -> Result<Entry> {
    let mut fields = Fields::new(&bytes, endian);
    let (offset, type_code, name_len) = super::entry_start(fields.array()?, endian)?;
    Ok(Entry {
        id: run.id(offset),
        number: run.number(fields.u16()?),
        type_code,
        name_len,
    })
}

pub fn index_entry(bytes: [u8; INDEX_ENTRY_LEN], endian: Endian) -> Result<IndexEntry> {
    let mut fields = Fields::new(&bytes, endian);
    Ok(IndexEntry {
        offset: fields.u32()?,
        block: fields.u32()?,
        name_len: records::name_len(fields.u8()?.into())?,
    })
}
