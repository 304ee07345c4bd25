// SPDX-License-Identifier: GPL-2.0

//! Inodes, in the layout of the image's version.

use super::metadata::Cursor;
use super::position::Position;
use super::records::{Record, Version};
use super::state::Squashfs;
use super::{layout, legacy};
use crate::format::{Result, Source};

impl Squashfs {
    /// The inode with this id, as stored.
    pub(super) fn record(&self, source: &impl Source, id: u64) -> Result<Record> {
        let at = Position::from_reference(self.superblock.inode_table, id)?;
        self.next_record(&mut self.inode_cursor(source, at))
    }

    /// Reads an inode up to its block list or directory index.
    pub(super) fn next_record(&self, cursor: &mut Cursor<'_, impl Source>) -> Result<Record> {
        match self.superblock.version {
            Version::V4 => layout::inode(&self.superblock, cursor),
            Version::V3 => legacy::v3::inode(&self.superblock, cursor),
            Version::V2 => legacy::v2::inode(&self.superblock, cursor),
            Version::V1 => legacy::v1::inode(&self.superblock, cursor),
        }
    }
}
