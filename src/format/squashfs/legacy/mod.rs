// SPDX-License-Identifier: GPL-2.0

//! The bytes of versions 1 to 3, which are packed C bit fields. This file has what they share.
//!
//! | Module | Job |
//! |---|---|
//! | `bits` | bit fields in either byte order |
//! | `v1` | inodes and block lists of 1.0 |
//! | `v2` | inodes and directories of 2.x |
//! | `v3` | inodes and directories of 3.x |

mod bits;
pub mod v1;
pub mod v2;
pub mod v3;

use super::metadata::Cursor;
use super::records::{self, Body, File, Record, Superblock, Version, NO_TABLE};
use crate::format::fields::{Checked, Endian, Fields};
use crate::format::{Kind, Result, Source};
use bits::Bits;

const EXPORTABLE: u16 = 1 << 7;

/// The minor version with which some vendors announce LZMA.
pub const MINOR_LZMA: u16 = b'L' as u16;

/// The gid index for a gid that equals the uid.
const SAME_AS_UID: u16 = 255;

/// Each version keeps the fields of the one before, and adds its own.
pub fn superblock(bytes: &[u8], version: Version, endian: Endian) -> Result<Superblock> {
    let mut fields = Fields::new(bytes, endian);
    let mut superblock = Superblock {
        magic: fields.array()?,
        inodes: fields.u32()?,
        bytes_used: fields.u32()?.into(),
        id_table: fields.u32()?.into(),
        gid_table: fields.u32()?.into(),
        inode_table: fields.u32()?.into(),
        directory_table: fields.u32()?.into(),
        minor: fields.skip(2)?.u16()?,
        block_size: fields.u16()?.into(),
        block_log: fields.u16()?,
        flags: fields.u8()?.into(),
        ids: match fields.u8()? {
            0 => 256,
            count => count.into(),
        },
        gids: fields.u8()?.into(),
        created: fields.u32()?,
        root: fields.u64()?,
        fragments: 0,
        fragment_table: NO_TABLE,
        compressor: 1,
        xattr_table: NO_TABLE,
        export_table: NO_TABLE,
        version,
        endian,
        quirks: Default::default(),
    };
    if version != Version::V1 {
        superblock.block_size = fields.u32()?;
        superblock.fragments = fields.u32()?;
        superblock.fragment_table = fields.u32()?.into();
    }
    if version == Version::V3 {
        superblock.bytes_used = fields.u64()?;
        superblock.id_table = fields.u64()?;
        superblock.gid_table = fields.u64()?;
        superblock.inode_table = fields.u64()?;
        superblock.directory_table = fields.u64()?;
        superblock.fragment_table = fields.u64()?;
        if superblock.flags & EXPORTABLE != 0 {
            superblock.export_table = fields.u64()?;
        }
    }
    Ok(superblock)
}

/// Where the uids and the gids end. They are the last things in an image.
pub fn end_of_ids(superblock: &Superblock) -> u64 {
    let end = |table: u64, count: u16| match count {
        0 => 0,
        _ => table.saturating_add(u64::from(count) << 2),
    };
    end(superblock.id_table, superblock.ids).max(end(superblock.gid_table, superblock.gids))
}

/// The uids and the gids are two plain arrays. Here, the gids' indexes follow the uids'.
pub fn id(superblock: &Superblock, source: &impl Source, index: u16) -> Result<u32> {
    let (table, index) = match index.checked_sub(superblock.ids) {
        Some(index) => (superblock.gid_table, index),
        None => (superblock.id_table, index),
    };
    let at = table.plus(u64::from(index).times(4)?)?;
    superblock.check_range(at, 4)?;
    Fields::new(&source.read_array::<4>(at)?, superblock.endian).u32()
}

/// Reads the first four bytes of an inode. Tells too whether it is of an extended type.
fn inode_start(
    superblock: &Superblock,
    cursor: &mut Cursor<'_, impl Source>,
    last_type: u16,
) -> Result<(Record, bool)> {
    let mut bits = Bits::new(cursor.array::<4>()?, superblock.endian);
    let [type_code, mode, owner, group] = [4, 12, 8, 8].map(|width| bits.take(width) as u16);
    let kind = records::kind(if type_code <= last_type { type_code } else { 0 })?;
    let group = Some(group).filter(|&group| group != SAME_AS_UID);
    let record = record(superblock, kind, mode, owner, group)?;
    Ok((record, type_code >= records::FIRST_EXTENDED_TYPE))
}

/// An inode with these indexes of ids. Without a `group`, its gid equals its uid.
fn record(
    superblock: &Superblock,
    kind: Kind,
    mode: u16,
    owner: u16,
    group: Option<u16>,
) -> Result<Record> {
    if owner >= superblock.ids || group.is_some_and(|group| group >= superblock.gids) {
        return Err(records::BAD_ID_INDEX);
    }
    let group = group.map_or(Ok(owner), |group| superblock.ids.plus(group))?;
    Ok(Record::new(kind, mode, owner, group, superblock.created, 0))
}

/// Reads the fields of a file's inode that follow the start of its data.
fn file(
    cursor: &mut Cursor<'_, impl Source>,
    start: u64,
    extended: bool,
    record: &mut Record,
) -> Result {
    let (fragment, fragment_offset) = (cursor.u32()?, cursor.u32()?);
    record.size = if extended {
        cursor.u64()?
    } else {
        cursor.u32()?.into()
    };
    record.body = Body::File(File {
        size: record.size,
        start,
        list: cursor.position(),
        fragment,
        fragment_offset,
    });
    Ok(())
}

/// Reads a directory's size, and the offset of its listing in a metadata block.
fn size_and_offset(
    cursor: &mut Cursor<'_, impl Source>,
    endian: Endian,
    extended: bool,
) -> Result<(u32, u16)> {
    let (mut bits, width) = if extended {
        (Bits::new(cursor.array::<5>()?, endian), 27)
    } else {
        (Bits::new(cursor.array::<4>()?, endian), 19)
    };
    Ok((bits.take(width), bits.take(13) as u16))
}

/// The offset of an entry's inode in its block, the entry's type, and the length of its name.
#[inline]
fn entry_start(bytes: [u8; 3], endian: Endian) -> Result<(u64, u16, usize)> {
    let mut bits = Bits::new(bytes, endian);
    let [offset, type_code, name_len] = [13, 3, 8].map(|width| bits.take(width));
    Ok((
        offset.into(),
        type_code as u16,
        records::name_len(name_len)?,
    ))
}
