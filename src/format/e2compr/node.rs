// SPDX-License-Identifier: GPL-2.0

//! What is remembered of an inode.

use super::cluster::Geometry;
use super::layout::{flag, inode as field};
use super::superblock::Superblock;
use crate::format::fields::Checked;
use crate::format::name_index::NameIndex;
use crate::format::{Kind, Result};

/// What is kept of an ext2 inode. Its slots stay in the cache.
pub struct Node {
    /// Where the inode is.
    pub offset: u64,
    /// `i_flags`.
    pub flags: u32,
    /// Whether the slots hold a symlink's target.
    pub is_fast_symlink: bool,
    pub(super) kind: Kind,
    pub(super) size: u64,
    pub(super) sectors: u64,
    pub(super) xattr_block: u32,
    pub(super) names: NameIndex,
}

impl Node {
    /// Where the inode's slots are.
    #[inline]
    pub fn slots_offset(&self) -> Result<u64> {
        self.offset.plus(field::BLOCK as u64)
    }

    /// How the file is cut into clusters, if any of them may be compressed.
    #[inline]
    pub fn clusters(&self, superblock: &Superblock) -> Result<Option<Geometry>> {
        if self.kind != Kind::File || self.flags & flag::COMPRBLK == 0 {
            return Ok(None);
        }
        Geometry::from_flags(self.flags, superblock.block_shift)
    }
}
