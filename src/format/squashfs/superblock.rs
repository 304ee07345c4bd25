// SPDX-License-Identifier: GPL-2.0

//! Recognises an image, and validates its superblock.

use super::layout;
use super::records::{Superblock, NO_TABLE};
use crate::format::fields::{Checked, Endian};
use crate::format::{uuid, Error, Facts, Result, Source};

/// Metadata positions keep 16 bits for the offset in a block.
const IMAGE_MAX: u64 = 1 << 48;

impl Superblock {
    pub fn read(source: &impl Source) -> Result<Self> {
        let size = source.size(0).unwrap_or(0);
        if size < 4 || source.read_array(0)? != *b"hsqs" {
            return Err(Error::Foreign);
        }
        let bytes: [u8; layout::SUPERBLOCK_LEN] = source.read_array(0)?;
        let superblock = layout::superblock(&bytes, Endian::Little, uuid::derive(&[&bytes]))?;
        if superblock.major != 4 {
            return Err(Error::Unknown("major version", superblock.major.into()));
        }
        superblock.validate(size)?;
        Ok(superblock)
    }

    fn validate(&self, size: u64) -> Result {
        if !(12..=20).contains(&self.block_log) || self.block_size != 1 << self.block_log {
            return Err(Error::Corrupt("invalid block size"));
        }
        if self.bytes_used > size {
            return Err(Error::Truncated);
        }
        if self.bytes_used > IMAGE_MAX {
            return Err(Error::Limit("image larger than 256 TiB"));
        }
        if self.inode_table == 0
            || self.inode_table >= self.directory_table
            || self.directory_table > self.bytes_used
        {
            return Err(Error::Corrupt("inode or directory table is out of place"));
        }
        if self.ids == 0 || !self.holds_table(self.id_table, self.ids.into(), 4) {
            return Err(Error::Corrupt("id table does not fit the image"));
        }
        if self.fragments != 0 && !self.holds_table(self.fragment_table, self.fragments, 16) {
            return Err(Error::Corrupt("fragment table does not fit the image"));
        }
        if self.export_table != NO_TABLE && !self.holds_table(self.export_table, self.inodes, 8) {
            return Err(Error::Corrupt("export table does not fit the image"));
        }
        Ok(())
    }

    /// Whether the image has room at `start` for the pointers to a table's metadata blocks.
    pub fn holds_table(&self, start: u64, entries: u32, entry_len: u32) -> bool {
        let len = u64::from(entries).saturating_mul(entry_len.into());
        let pointers = len.div_ceil(super::metadata::BLOCK_LEN.into());
        start.saturating_add(pointers.saturating_mul(8)) <= self.bytes_used
    }

    /// Refuses stored bytes that are not part of the filesystem.
    #[inline]
    pub fn check_range(&self, start: u64, len: u32) -> Result {
        if start.plus(len.into())? > self.bytes_used {
            return Err(Error::Corrupt("block lies outside the filesystem"));
        }
        Ok(())
    }

    /// How many data blocks `len` bytes take.
    #[inline]
    pub fn blocks_for(&self, len: u64) -> u64 {
        len.saturating_add(self.block_size.saturating_sub(1).into()) >> self.block_log
    }

    pub fn describe(&self, facts: Facts<'_>) {
        facts("version", &format_args!("{}.{}", self.major, self.minor));
        facts("byte order", &self.endian.name());
        facts("magic", &self.magic.escape_ascii());
        facts("created", &self.created);
        facts("fragments", &self.fragments);
        for (bit, name) in layout::FLAG_NAMES.iter().enumerate() {
            if (self.flags >> bit) & 1 != 0 {
                facts("feature", name);
            }
        }
        if self.xattr_table != NO_TABLE {
            facts("feature", &"xattrs");
        }
    }
}
