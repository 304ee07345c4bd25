// SPDX-License-Identifier: GPL-2.0

//! Reading an inode.

use super::cluster::Geometry;
use super::layout::{feature, flag, inode as field, split_inode, u16_at, u32_at, SLOT_LEN};
use super::node::Node;
use super::superblock::Superblock;
use super::{tree, xattr};
use crate::format::fields::Checked;
use crate::format::name_index::NameIndex;
use crate::format::window::Window;
use crate::format::{Attributes, Error, Kind, Result, Source, Timestamp};

/// A symlink this short may keep its target in place of the 15 slots.
const FAST_SYMLINK_MAX: u64 = 60;

impl Node {
    fn check(&self, superblock: &Superblock, image_size: u64) -> Result {
        if self.flags & flag::EXTENTS != 0 {
            return Err(Error::Unsupported("ext4 extents"));
        }
        let blocks = superblock.blocks_for(self.size);
        match self.kind {
            Kind::File if blocks > tree::capacity(superblock)? => {
                Err(Error::Corrupt("file is larger than its block map"))
            }
            Kind::File => Geometry::from_flags(self.flags, superblock.block_shift).map(drop),
            Kind::Directory
                if self.size.trailing_zeros() < superblock.block_shift
                    || !(1..=image_size).contains(&self.size) =>
            {
                Err(Error::Corrupt("invalid directory size"))
            }
            Kind::Symlink if self.is_fast_symlink && self.size > FAST_SYMLINK_MAX => {
                Err(Error::Corrupt("symlink does not fit in its inode"))
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn read(
    superblock: &Superblock,
    source: &impl Source,
    number: u64,
) -> Result<(Attributes, Node)> {
    let offset = superblock.inode_offset(source, number)?;
    let mut window = Window::new(source);
    let raw = window.bytes(offset, superblock.inode_len.into())?;
    let attributes = attributes(superblock, raw, number)?;
    let xattr_block = u32_at(raw, field::FILE_ACL)?;
    let xattr_sectors = match xattr_block {
        0 => 0,
        _ => u64::from(superblock.block_size / 512),
    };
    let sectors = attributes.sectors;
    let node = Node {
        offset,
        flags: u32_at(raw, field::FLAGS)?,
        is_fast_symlink: attributes.kind == Kind::Symlink && sectors <= xattr_sectors,
        kind: attributes.kind,
        size: attributes.size,
        sectors,
        xattr_block,
        names: NameIndex::default(),
    };
    node.check(superblock, source.size(0).unwrap_or(0))?;
    Ok((attributes, node))
}

fn attributes(superblock: &Superblock, raw: &[u8], number: u64) -> Result<Attributes> {
    let half = |offset| u16_at(raw, offset).map(u32::from);
    let word = |offset| u32_at(raw, offset).map(u64::from);
    let links = half(field::LINKS_COUNT)?;
    if links == 0 {
        return Err(Error::Corrupt("inode is not in use"));
    }
    let mode = u16_at(raw, field::MODE)?;
    let kind = Kind::from_mode(mode)?;
    let flags = u32_at(raw, field::FLAGS)?;
    let (fields, spare) = split_inode(raw)?;
    Ok(Attributes {
        number,
        kind,
        permissions: mode & 0o7777,
        uid: half(field::UID)? | (half(field::UID_HIGH)? << 16),
        gid: half(field::GID)? | (half(field::GID_HIGH)? << 16),
        links,
        size: match kind {
            Kind::File => word(field::SIZE)? | (word(field::SIZE_HIGH)? << 32),
            Kind::Directory | Kind::Symlink => word(field::SIZE)?,
            _ => 0,
        },
        sectors: sectors(superblock, raw, flags)?,
        atime: time(fields, field::ATIME, field::ATIME_EXTRA)?,
        mtime: time(fields, field::MTIME, field::MTIME_EXTRA)?,
        ctime: time(fields, field::CTIME, field::CTIME_EXTRA)?,
        device: match (kind, u32_at(raw, field::BLOCK)?) {
            (Kind::BlockDevice | Kind::CharDevice, 0) => u32_at(raw, field::BLOCK + SLOT_LEN)?,
            (Kind::BlockDevice | Kind::CharDevice, old_form) => old_form & 0xffff,
            _ => 0,
        },
        compressed: kind == Kind::File && flags & flag::COMPRBLK != 0,
        has_xattrs: word(field::FILE_ACL)? != 0 || xattr::in_inode(spare).is_some(),
        flags: Some(flags & flag::USER_VISIBLE),
    })
}

/// `huge_file` adds 16 bits to the count, and lets an inode count in blocks.
fn sectors(superblock: &Superblock, raw: &[u8], flags: u32) -> Result<u64> {
    let low = u64::from(u32_at(raw, field::BLOCKS)?);
    if !superblock.has_read_only(feature::RO_COMPAT_HUGE_FILE) {
        return Ok(low);
    }
    let count = low | (u64::from(u16_at(raw, field::BLOCKS_HIGH)?) << 32);
    match flags & flag::HUGE_FILE {
        0 => Ok(count),
        _ => count.times((superblock.block_size / 512).into()),
    }
}

/// A large inode adds two high bits of seconds, and nanoseconds.
fn time(fields: &[u8], seconds: usize, extra: usize) -> Result<Timestamp> {
    let extra = u32_at(fields, extra).unwrap_or(0);
    let seconds = i64::from(u32_at(fields, seconds)? as i32);
    Ok(Timestamp {
        seconds: seconds.wrapping_add(i64::from(extra & 3) << 32),
        nanoseconds: (extra >> 2).min(999_999_999),
    })
}
