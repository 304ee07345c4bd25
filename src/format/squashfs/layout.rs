// SPDX-License-Identifier: GPL-2.0

//! The bytes of version 4.0. Fields are read in the order in which they are stored.

use super::metadata::Cursor;
use super::position::Position;
use super::records::{
    self, Body, Directory, Entry, File, IndexEntry, Record, Run, Superblock, Version, NO_TABLE,
};
use crate::format::fields::{Endian, Fields};
use crate::format::{limits, Error, Kind, Result, Source};

pub const MAGIC: u32 = 0x7371_7368;
pub const SUPERBLOCK_LEN: usize = 96;
pub const RUN_LEN: usize = 12;
pub const ENTRY_LEN: usize = 8;
pub const INDEX_ENTRY_LEN: usize = 12;

/// A directory's size counts three bytes, for `.` and `..`, that its listing lacks.
pub const DOTS_LEN: u32 = 3;

/// The superblock flag for options that follow it.
pub const COMPRESSOR_OPTIONS: u16 = 1 << 10;

/// The superblock's flags, from bit 0.
pub const FLAG_NAMES: [&str; 12] = [
    "uncompressed inodes",
    "uncompressed data",
    "check bytes",
    "uncompressed fragments",
    "no fragments",
    "tails in fragments",
    "duplicates removed",
    "export table",
    "uncompressed xattrs",
    "no xattrs",
    "compressor options",
    "uncompressed ids",
];

pub fn superblock(bytes: &[u8], endian: Endian) -> Result<Superblock> {
    let mut fields = Fields::new(bytes, endian);
    Ok(Superblock {
        magic: fields.array()?,
        inodes: fields.u32()?,
        created: fields.u32()?,
        block_size: fields.u32()?,
        fragments: fields.u32()?,
        compressor: fields.u16()?,
        block_log: fields.u16()?,
        flags: fields.u16()?,
        ids: fields.u16()?,
        minor: fields.skip(2)?.u16()?,
        root: fields.u64()?,
        bytes_used: fields.u64()?,
        id_table: fields.u64()?,
        xattr_table: fields.u64()?,
        inode_table: fields.u64()?,
        directory_table: fields.u64()?,
        fragment_table: fields.u64()?,
        export_table: fields.u64()?,
        endian,
        version: Version::V4,
        gids: 0,
        gid_table: NO_TABLE,
        quirks: Default::default(),
    })
}

pub fn inode(superblock: &Superblock, cursor: &mut Cursor<'_, impl Source>) -> Result<Record> {
    let bytes: [u8; 16] = cursor.array()?;
    let mut fields = Fields::new(&bytes, superblock.endian);
    let type_code = fields.u16()?;
    let extended = type_code >= records::FIRST_EXTENDED_TYPE;
    let mut record = Record::new(
        records::kind(type_code)?,
        fields.u16()?,
        fields.u16()?,
        fields.u16()?,
        fields.u32()?,
        fields.u32()?.into(),
    );
    match record.kind {
        Kind::File => file(superblock, cursor, extended, &mut record)?,
        Kind::Directory => directory(superblock, cursor, extended, &mut record)?,
        kind => {
            record.links = cursor.u32()?;
            match kind {
                Kind::Symlink => symlink(cursor.u32()?, cursor, &mut record)?,
                Kind::BlockDevice | Kind::CharDevice => record.device = cursor.u32()?,
                _ => {}
            }
            if extended {
                record.xattr = cursor.u32()?;
            }
        }
    }
    Ok(record)
}

fn file(
    superblock: &Superblock,
    cursor: &mut Cursor<'_, impl Source>,
    extended: bool,
    record: &mut Record,
) -> Result {
    let (start, fragment, fragment_offset);
    if extended {
        let bytes: [u8; 40] = cursor.array()?;
        let mut fields = Fields::new(&bytes, superblock.endian);
        start = fields.u64()?;
        record.size = fields.u64()?;
        record.sparse = fields.u64()?;
        record.links = fields.u32()?;
        fragment = fields.u32()?;
        fragment_offset = fields.u32()?;
        record.xattr = fields.u32()?;
    } else {
        let bytes: [u8; 16] = cursor.array()?;
        let mut fields = Fields::new(&bytes, superblock.endian);
        start = fields.u32()?.into();
        fragment = fields.u32()?;
        fragment_offset = fields.u32()?;
        record.size = fields.u32()?.into();
    }
    record.body = Body::File(File {
        size: record.size,
        start,
        list: cursor.position(),
        fragment,
        fragment_offset,
    });
    Ok(())
}

fn directory(
    superblock: &Superblock,
    cursor: &mut Cursor<'_, impl Source>,
    extended: bool,
    record: &mut Record,
) -> Result {
    let (size, block, offset, parent, index_entries);
    if extended {
        let bytes: [u8; 24] = cursor.array()?;
        let mut fields = Fields::new(&bytes, superblock.endian);
        record.links = fields.u32()?;
        size = fields.u32()?;
        block = fields.u32()?;
        parent = fields.u32()?;
        index_entries = fields.u16()?;
        offset = fields.u16()?;
        record.xattr = fields.u32()?;
    } else {
        let bytes: [u8; 16] = cursor.array()?;
        let mut fields = Fields::new(&bytes, superblock.endian);
        block = fields.u32()?;
        record.links = fields.u32()?;
        size = fields.u16()?.into();
        offset = fields.u16()?;
        parent = fields.u32()?;
        index_entries = 0;
    }
    record.size = size.into();
    record.body = Body::Directory(Directory {
        listing: Position::new(superblock.directory_table, block.into(), offset)?,
        len: size.saturating_sub(DOTS_LEN),
        index: cursor.position(),
        index_entries,
        parent,
    });
    Ok(())
}

/// Notes where a symlink's target is, and passes over it.
pub fn symlink(len: u32, cursor: &mut Cursor<'_, impl Source>, record: &mut Record) -> Result {
    record.size = len.into();
    record.body = Body::Symlink {
        target: cursor.position(),
        len,
    };
    // One that is too long is refused by its size, so what follows it does not matter.
    cursor.skip(if record.size <= limits::SYMLINK {
        record.size
    } else {
        0
    })
}

#[inline]
pub fn run(bytes: [u8; RUN_LEN], endian: Endian) -> Result<Run> {
    let mut fields = Fields::new(&bytes, endian);
    let entries = fields.u32()?.saturating_add(1);
    if entries > 256 {
        return Err(Error::Corrupt("directory header counts over 256 entries"));
    }
    Ok(Run {
        entries,
        block: fields.u32()?,
        number: fields.u32()?,
    })
}

#[inline]
pub fn entry(bytes: [u8; ENTRY_LEN], endian: Endian, run: &Run) -> Result<Entry> {
    let mut fields = Fields::new(&bytes, endian);
    Ok(Entry {
        id: run.id(fields.u16()?.into()),
        number: run.number(fields.u16()?),
        type_code: fields.u16()?,
        name_len: records::name_len(fields.u16()?.into())?,
    })
}

/// Passes over up to `most` whole entries that cannot be called `wanted`. Returns how many they
/// were, and how many bytes they took.
#[inline(never)]
pub fn pass_entries(bytes: &[u8], endian: Endian, most: u32, wanted: &[u8]) -> (u32, usize) {
    let (mut passed, mut rest) = (0, bytes);
    while let Some((&[.., first, second], name)) = rest.split_first_chunk::<ENTRY_LEN>() {
        let last = match endian {
            Endian::Little => u16::from_le_bytes([first, second]),
            Endian::Big => u16::from_be_bytes([first, second]),
        };
        let Some((name, after)) = name.split_at_checked(usize::from(last).wrapping_add(1)) else {
            break;
        };
        if passed == most || name.len() > records::NAME_MAX || records::may_match(name, wanted) {
            break;
        }
        (passed, rest) = (passed.wrapping_add(1), after);
    }
    (passed, bytes.len().wrapping_sub(rest.len()))
}

#[inline]
pub fn index_entry(bytes: [u8; INDEX_ENTRY_LEN], endian: Endian) -> Result<IndexEntry> {
    let mut fields = Fields::new(&bytes, endian);
    Ok(IndexEntry {
        offset: fields.u32()?,
        block: fields.u32()?,
        name_len: records::name_len(fields.u32()?)?,
    })
}
