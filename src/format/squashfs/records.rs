// SPDX-License-Identifier: GPL-2.0

//! What the on-disk records mean, whichever version's bytes they were read from.

use super::position::Position;
use crate::format::fields::Endian;
use crate::format::{Error, Kind, Result};

/// The index of a fragment or of xattrs that an inode does not have.
pub const ABSENT: u32 = u32::MAX;

/// The start of a table that an image does not have.
pub const NO_TABLE: u64 = u64::MAX;

/// Bytes in a file name.
pub const NAME_MAX: usize = 256;

/// Inode types from this one on have more fields, or wider ones.
pub const FIRST_EXTENDED_TYPE: u16 = 8;

/// Before version 4, the superblock flag for a marker byte after each metadata block's length.
pub const CHECK_BYTES: u16 = 1 << 2;

pub const BAD_ID_INDEX: Error = Error::Corrupt("uid or gid index is out of range");

/// The major version, which decides the layout.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V1 = 1,
    V2 = 2,
    V3 = 3,
    V4 = 4,
}

/// The superblock. Tables are given by their offset in the image.
pub struct Superblock {
    pub magic: [u8; 4],
    pub endian: Endian,
    pub version: Version,
    pub minor: u16,
    pub flags: u16,
    pub compressor: u16,
    pub block_size: u32,
    pub block_log: u16,
    pub created: u32,
    pub inodes: u32,
    pub fragments: u32,
    pub ids: u16,
    /// Before version 4, gids have a table of their own.
    pub gids: u16,
    pub gid_table: u64,
    pub root: u64,
    pub bytes_used: u64,
    pub id_table: u64,
    pub xattr_table: u64,
    pub inode_table: u64,
    pub directory_table: u64,
    pub fragment_table: u64,
    pub export_table: u64,
    pub quirks: Quirks,
}

/// What was made of a superblock that is not as mksquashfs writes it to a file.
#[derive(Clone, Copy, Default)]
pub struct Quirks {
    /// Where the image ends, if its superblock is there.
    pub streamed_len: Option<u64>,
    /// The size that the superblock gives, if the tables show it to be wrong.
    pub wrong_size: Option<u64>,
    /// Whether an export table that does not fit the image is ignored.
    pub lost_exports: bool,
}

/// Where an image's xattrs are.
pub struct XattrTable {
    pub pairs: u64,
    pub pointers: u64,
    pub ids: u32,
}

/// An inode.
pub struct Record {
    pub kind: Kind,
    pub mode: u16,
    /// An index into the ids, as is `group`.
    pub owner: u16,
    pub group: u16,
    pub mtime: u32,
    pub number: u64,
    pub links: u32,
    pub size: u64,
    /// Bytes in holes.
    pub sparse: u64,
    pub device: u32,
    pub xattr: u32,
    pub body: Body,
}

impl Record {
    /// An inode with one link and no content.
    pub fn new(kind: Kind, mode: u16, owner: u16, group: u16, mtime: u32, number: u64) -> Self {
        Self {
            kind,
            mode,
            owner,
            group,
            mtime,
            number,
            links: 1,
            size: 0,
            sparse: 0,
            device: 0,
            xattr: ABSENT,
            body: Body::Empty,
        }
    }
}

/// Where an inode's content is.
pub enum Body {
    File(File),
    Directory(Directory),
    Symlink { target: Position, len: u32 },
    Empty,
}

impl Body {
    pub fn directory(&self) -> Result<&Directory> {
        match self {
            Self::Directory(directory) => Ok(directory),
            _ => Err(Error::Corrupt("inode is not a directory")),
        }
    }
}

/// A regular file: blocks that follow each other, and perhaps a tail in a fragment.
pub struct File {
    pub size: u64,
    /// Where the first block is stored.
    pub start: u64,
    /// One [`BlockSize`] for each block.
    pub list: Position,
    pub fragment: u32,
    pub fragment_offset: u32,
}

/// A directory: runs of entries, each under a header, and perhaps an index of the headers.
pub struct Directory {
    pub listing: Position,
    /// Bytes in the listing.
    pub len: u32,
    pub index: Position,
    pub index_entries: u16,
    /// The parent's inode number, or 0 if the version does not record it.
    pub parent: u32,
}

/// What the entries of a run have in common.
pub struct Run {
    pub entries: u32,
    /// The metadata block with their inodes.
    pub block: u32,
    pub number: u32,
}

impl Run {
    /// The id of the inode at `offset` in the run's block.
    #[inline]
    pub fn id(&self, offset: u64) -> u64 {
        (u64::from(self.block) << 16) | offset
    }

    /// The inode number that an entry gives as a signed difference.
    #[inline]
    pub fn number(&self, difference: u16) -> u64 {
        self.number
            .wrapping_add_signed((difference as i16).into())
            .into()
    }
}

/// A directory entry, up to its name.
pub struct Entry {
    pub id: u64,
    pub number: u64,
    pub type_code: u16,
    pub name_len: usize,
}

/// An entry of a directory's index, up to the first name of the run that it points to.
pub struct IndexEntry {
    /// Bytes of the listing before the run.
    pub offset: u32,
    /// The metadata block in which the run starts.
    pub block: u32,
    pub name_len: usize,
}

/// How a data block or a fragment is stored.
#[derive(Clone, Copy)]
pub struct BlockSize(pub u32);

impl BlockSize {
    pub const UNCOMPRESSED: u32 = 1 << 24;

    #[inline]
    pub fn is_compressed(self) -> bool {
        self.0 & Self::UNCOMPRESSED == 0
    }

    /// Bytes in the image; 0 for a hole.
    #[inline]
    pub fn stored_len(self, block_size: u32) -> Result<u32> {
        match self.0 & !Self::UNCOMPRESSED {
            len if len <= block_size => Ok(len),
            _ => Err(Error::Corrupt("block is larger than the block size")),
        }
    }
}

/// The kind of file that the type of an inode or a directory entry stands for.
#[inline]
pub fn kind(type_code: u16) -> Result<Kind> {
    Ok(match type_code {
        1 | 8 => Kind::Directory,
        2 | 9 => Kind::File,
        3 | 10 => Kind::Symlink,
        4 | 11 => Kind::BlockDevice,
        5 | 12 => Kind::CharDevice,
        6 | 13 => Kind::Fifo,
        7 | 14 => Kind::Socket,
        _ => return Err(Error::Corrupt("invalid inode type")),
    })
}

/// The length of a name, which is stored less one.
#[inline]
pub fn name_len(stored: u32) -> Result<usize> {
    match (stored as usize).saturating_add(1) {
        len @ ..=NAME_MAX => Ok(len),
        _ => Err(Error::Corrupt("name longer than 256 bytes")),
    }
}

/// A quick test that most unequal names fail. Neighbours share their first bytes, and a suffix.
#[inline(always)]
pub fn may_match(name: &[u8], wanted: &[u8]) -> bool {
    let middle = wanted.len() / 2;
    name.len() == wanted.len()
        && name.get(middle) == wanted.get(middle)
        && name.last() == wanted.last()
}
