// SPDX-License-Identifier: GPL-2.0

//! Version 1 has version 2's directories, no fragments, and block lists of 16 bits. An inode has
//! 4 bits for each id, so its type also says which 16 of the uids it chooses from.

use super::bits::Bits;
use super::v2;
use crate::format::fields::Checked;
use crate::format::squashfs::metadata::Cursor;
use crate::format::squashfs::records::{self, BlockSize, Body, File, Record, Superblock, ABSENT};
use crate::format::{Error, Kind, Result, Source};

pub const SUPERBLOCK_LEN: usize = 51;

/// The type of pipes and sockets, which have a further byte for their real type and their 16 uids.
const IPC: u16 = 0;
/// How many other types there are.
const TYPES: u16 = 5;

/// The gid index for a gid that equals the uid.
const SAME_AS_UID: u16 = 15;

pub fn inode(superblock: &Superblock, cursor: &mut Cursor<'_, impl Source>) -> Result<Record> {
    let id = cursor.position().reference(superblock.inode_table)?;
    let mut bits = Bits::new(cursor.array::<3>()?, superblock.endian);
    let [type_code, mode, owner, group] = [4, 12, 4, 4].map(|width| bits.take(width) as u16);
    let (kind, bank) = if type_code == IPC {
        let mut bits = Bits::new(cursor.array::<1>()?, superblock.endian);
        match records::kind(bits.take(4) as u16)? {
            kind @ (Kind::Fifo | Kind::Socket) => (kind, bits.take(4) as u16),
            _ => return Err(Error::Corrupt("invalid inode type")),
        }
    } else {
        let index = type_code.minus(1)?;
        (records::kind((index % TYPES).plus(1)?)?, index / TYPES)
    };
    let owner = (bank << 4) | owner;
    let group = Some(group).filter(|&group| group != SAME_AS_UID);
    let mut record = super::record(superblock, kind, mode, owner, group)?;
    record.number = v2::number(id);
    if kind != Kind::File {
        v2::other_than_file(superblock, cursor, false, &mut record)?;
        return Ok(record);
    }
    record.mtime = cursor.u32()?;
    let start = cursor.u32()?.into();
    record.size = cursor.u32()?.into();
    record.body = Body::File(File {
        size: record.size,
        start,
        list: cursor.position(),
        fragment: ABSENT,
        fragment_offset: 0,
    });
    Ok(record)
}

/// An entry of a block list. There are no holes: a length of 0 stands for 32 KiB.
pub fn block_size(entry: u16) -> BlockSize {
    const UNCOMPRESSED: u16 = 1 << 15;

    let len = match entry & !UNCOMPRESSED {
        0 => 32 << 10,
        len => len.into(),
    };
    match entry & UNCOMPRESSED {
        0 => BlockSize(len),
        _ => BlockSize(len | BlockSize::UNCOMPRESSED),
    }
}
