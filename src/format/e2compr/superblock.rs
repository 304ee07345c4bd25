// SPDX-License-Identifier: GPL-2.0

//! The superblock, and the block groups that it describes.

use core::num::NonZeroU32;

use super::cluster::ALGORITHMS;
pub use super::cluster::LARGEST_COMPRESSED_BLOCK_SHIFT;
use super::layout::{self, feature, superblock as field, u16_at, u32_at, DESCRIPTOR_LEN};
use crate::format::fields::{Checked, Fields};
use crate::format::window::Window;
use crate::format::{uuid, Error, Result, Signature, Source, Summary};

const LARGEST_BLOCK_SHIFT: u32 = 16;
const FLAG_UNSIGNED_HASH: u32 = 0x2;
const MAGIC_AT: u64 = layout::SUPERBLOCK_OFFSET | field::MAGIC as u64;

/// The magic has only two bytes, so the volume's state counts as part of it.
const fn magic_with_state(state: u8) -> [u8; 4] {
    let [low, high] = layout::MAGIC.to_le_bytes();
    [low, high, state, 0]
}

pub(super) const SIGNATURE: Signature = Signature {
    magics: &[
        magic_with_state(0),
        magic_with_state(1),
        magic_with_state(2),
        magic_with_state(3),
        magic_with_state(4),
        magic_with_state(5),
    ],
    lead: |bytes| {
        let revision = u32_at(bytes, field::REV_LEVEL - field::MAGIC).ok()?;
        // Each backup of the superblock names its group.
        let group = u16_at(bytes, field::BLOCK_GROUP_NR - field::MAGIC).ok()?;
        (revision <= 1 && group == 0).then_some(MAGIC_AT)
    },
};

/// A validated superblock.
#[derive(Clone)]
pub struct Superblock {
    /// 0 or 1.
    pub revision: u32,
    /// Compatible, incompatible and read-only compatible.
    pub features: [u32; 3],
    /// One bit for each of [`ALGORITHMS`] that has been used.
    pub algorithms: u32,
    /// The block size's logarithm.
    pub block_shift: u32,
    /// The block size.
    pub block_size: u32,
    /// How many blocks there are.
    pub blocks: u32,
    /// The first block of group 0.
    pub first_block: u32,
    /// How many block groups there are.
    pub groups: u32,
    /// Blocks in each group but the last.
    pub blocks_per_group: NonZeroU32,
    /// How many inodes there are.
    pub inodes: u32,
    /// The first inode that is not reserved.
    pub first_inode: u32,
    /// Inodes in each group.
    pub inodes_per_group: NonZeroU32,
    /// Bytes in an inode.
    pub inode_len: u16,
    /// Under `meta_bg`, how many blocks of descriptors still follow the superblock.
    pub first_meta_group: u32,
    /// Under `sparse_super2`, the groups besides the first that hold a superblock; 0 is none.
    backup_groups: [u32; 2],
    pub(super) hash_seed: [u32; 4],
    pub(super) unsigned_hash: bool,
}

impl Superblock {
    /// Reads and validates the superblock.
    pub fn read(source: &impl Source) -> Result<(Self, Summary)> {
        match source.read_array(MAGIC_AT) {
            Ok(magic) if magic == layout::MAGIC.to_le_bytes() => {}
            Ok(_) | Err(Error::Truncated) => return Err(Error::Foreign),
            Err(error) => return Err(error),
        }
        source.require_len(layout::SUPERBLOCK_OFFSET.plus(layout::SUPERBLOCK_LEN as u64)?)?;
        let mut window = Window::new(source);
        let bytes = window.bytes(layout::SUPERBLOCK_OFFSET, layout::SUPERBLOCK_LEN)?;
        let superblock = Self::parse(bytes)?;
        superblock.check_features()?;
        superblock.check_geometry()?;
        let summary = superblock.summarise(bytes)?;
        Ok((superblock, summary))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let word = |offset| u32_at(bytes, offset);
        let per_group =
            |offset| NonZeroU32::new(word(offset)?).ok_or(Error::Corrupt("block groups are empty"));
        let revision = word(field::REV_LEVEL)?;
        let (first_inode, inode_len) = match revision {
            0 => (layout::OLD_FIRST_INODE, layout::OLD_INODE_LEN),
            1 => (word(field::FIRST_INO)?, u16_at(bytes, field::INODE_SIZE)?),
            _ => return Err(Error::Unknown("ext2 revision", revision)),
        };
        let block_shift = word(field::LOG_BLOCK_SIZE)?.saturating_add(10);
        if block_shift > LARGEST_BLOCK_SHIFT {
            return Err(Error::Corrupt("invalid block size"));
        }
        let (blocks, first_block) = (word(field::BLOCKS_COUNT)?, word(field::FIRST_DATA_BLOCK)?);
        let blocks_per_group = per_group(field::BLOCKS_PER_GROUP)?;
        let mut seed = *Fields::little(bytes).skip(field::HASH_SEED)?;
        Ok(Self {
            revision,
            features: [
                word(field::FEATURE_COMPAT)?,
                word(field::FEATURE_INCOMPAT)?,
                word(field::FEATURE_RO_COMPAT)?,
            ],
            algorithms: match word(field::FEATURE_INCOMPAT)? & feature::INCOMPAT_COMPRESSION {
                0 => 0,
                _ => word(field::ALGORITHM_USAGE_BITMAP)?,
            },
            block_shift,
            block_size: 1u32.wrapping_shl(block_shift),
            blocks,
            first_block,
            groups: (blocks.minus(first_block)?.minus(1)? / blocks_per_group).plus(1)?,
            blocks_per_group,
            inodes: word(field::INODES_COUNT)?,
            first_inode,
            inodes_per_group: per_group(field::INODES_PER_GROUP)?,
            inode_len,
            hash_seed: [seed.u32()?, seed.u32()?, seed.u32()?, seed.u32()?],
            unsigned_hash: word(field::FLAGS)? & FLAG_UNSIGNED_HASH != 0,
            first_meta_group: word(field::FIRST_META_BG)?,
            backup_groups: [word(field::BACKUP_BGS)?, word(field::BACKUP_BGS + 4)?],
        })
    }

    fn check_features(&self) -> Result {
        if let Some(name) = self.named(&layout::REFUSED_FEATURES).next() {
            return Err(Error::Unsupported(name));
        }
        let known = feature::INCOMPAT_COMPRESSION
            | feature::INCOMPAT_FILETYPE
            | feature::INCOMPAT_META_BG
            | feature::INCOMPAT_CSUM_SEED;
        let [_, incompatible, _] = self.features;
        if incompatible & !known != 0 {
            return Err(Error::Unknown("ext2 feature", incompatible & !known));
        }
        if self.algorithms.wrapping_shr(ALGORITHMS.len() as u32) != 0 {
            return Err(Error::Unknown("e2compr algorithms", self.algorithms));
        }
        Ok(())
    }

    fn check_geometry(&self) -> Result {
        let inode_lens = u32::from(layout::OLD_INODE_LEN)..=self.block_size;
        if !self.inode_len.is_power_of_two() || !inode_lens.contains(&self.inode_len.into()) {
            return Err(Error::Corrupt("invalid inode size"));
        }
        if self.blocks_per_group.max(self.inodes_per_group).get() > self.block_size.times(8)? {
            return Err(Error::Corrupt("block group is larger than its bitmap"));
        }
        if self.first_block > 1
            || self.first_inode < layout::OLD_FIRST_INODE
            || self.groups.checked_mul(self.inodes_per_group.get()) != Some(self.inodes)
        {
            return Err(Error::Corrupt("block and inode counts disagree"));
        }
        let descriptor_blocks =
            self.blocks_for(u64::from(self.groups).times(DESCRIPTOR_LEN.into())?);
        if self.has_incompatible(feature::INCOMPAT_META_BG)
            && u64::from(self.first_meta_group) > descriptor_blocks
        {
            return Err(Error::Corrupt("invalid first meta group"));
        }
        Ok(())
    }

    fn summarise(&self, bytes: &[u8]) -> Result<Summary> {
        let word = |offset| u32_at(bytes, offset).map(u64::from);
        let overhead = match word(field::OVERHEAD_CLUSTERS)? {
            0 => self.overhead(u16_at(bytes, field::RESERVED_GDT_BLOCKS)?)?,
            recorded => recorded,
        };
        let free_blocks = word(field::FREE_BLOCKS_COUNT)?;
        let stored_uuid = Fields::little(bytes).skip(field::UUID)?.array()?;
        Ok(Summary {
            root: layout::ROOT.into(),
            magic: layout::MAGIC.into(),
            block_size: self.block_size,
            blocks: u64::from(self.blocks).saturating_sub(overhead),
            free_blocks,
            available_blocks: free_blocks.saturating_sub(word(field::R_BLOCKS_COUNT)?),
            inodes: self.inodes.into(),
            free_inodes: word(field::FREE_INODES_COUNT)?,
            name_max: 255,
            unit_size: match self.algorithms {
                0 => self.block_size,
                _ => super::cluster::LARGEST,
            },
            uuid: if stored_uuid == [0; 16] {
                uuid::derive(&[bytes])
            } else {
                stored_uuid
            },
            label: Fields::little(bytes).skip(field::VOLUME_NAME)?.array()?,
            xattrs: true,
            acls: true,
            ..Summary::default()
        })
    }

    /// The blocks that metadata takes, for a volume too old to record that.
    fn overhead(&self, reserved_descriptor_blocks: u16) -> Result<u64> {
        let blocks_for = |count: u32, len: u32| {
            let bytes = u64::from(count).times(len.into());
            bytes.map(|bytes| self.blocks_for(bytes))
        };
        let copies = if let Some(backups) = self.listed_backups() {
            (backups.iter().filter(|&&group| group != 0).count() as u64).plus(1)?
        } else if self.is_sparse() {
            sparse_groups().filter(|&group| group < self.groups).count() as u64
        } else {
            self.groups.into()
        };
        let per_copy = blocks_for(self.groups, DESCRIPTOR_LEN)?
            .plus(reserved_descriptor_blocks.into())?
            .plus(1)?;
        let per_group = blocks_for(self.inodes_per_group.get(), self.inode_len.into())?.plus(2)?;
        per_group
            .times(self.groups.into())?
            .plus(per_copy.times(copies)?)?
            .plus(self.first_block.into())
    }

    /// The names in `table` of the features that are set.
    pub fn named<'a>(
        &'a self,
        table: &'a [(usize, u32, &'static str)],
    ) -> impl Iterator<Item = &'static str> + 'a {
        let is_set =
            |word: usize, bit| self.features.get(word).is_some_and(|set| set & bit != 0u32);
        table
            .iter()
            .filter_map(move |&(word, bit, name)| is_set(word, bit).then_some(name))
    }

    /// Whether an incompatible feature is set.
    #[inline]
    pub fn has_incompatible(&self, feature: u32) -> bool {
        let [_, incompatible, _] = self.features;
        incompatible & feature != 0
    }

    /// Whether a read-only compatible feature is set.
    #[inline]
    pub(super) fn has_read_only(&self, feature: u32) -> bool {
        let [_, _, read_only] = self.features;
        read_only & feature != 0
    }

    fn is_sparse(&self) -> bool {
        self.has_read_only(feature::RO_COMPAT_SPARSE_SUPER)
    }

    fn listed_backups(&self) -> Option<[u32; 2]> {
        let [compatible, _, _] = self.features;
        (compatible & feature::COMPAT_SPARSE_SUPER2 != 0).then_some(self.backup_groups)
    }

    /// The bytes that the volume takes.
    pub fn volume_len(&self) -> u64 {
        u64::from(self.blocks).wrapping_shl(self.block_shift)
    }

    /// Whether a group starts with a copy of the superblock.
    pub fn is_copied_in(&self, group: u32) -> bool {
        match self.listed_backups() {
            Some(backups) => group == 0 || backups.contains(&group),
            None => !self.is_sparse() || sparse_groups().any(|sparse| sparse == group),
        }
    }

    /// How many blocks it takes to hold `bytes`.
    #[inline]
    pub(super) fn blocks_for(&self, bytes: u64) -> u64 {
        let slack = self.block_size.wrapping_sub(1);
        bytes
            .saturating_add(slack.into())
            .wrapping_shr(self.block_shift)
    }

    /// Where a block is, after checking that it may hold a file's data.
    #[inline]
    pub fn block_offset(&self, block: u32) -> Result<u64> {
        match block {
            layout::CLUSTER_MARK => Err(Error::Corrupt("stray mark of a compressed cluster")),
            _ if block <= self.first_block || block >= self.blocks => {
                Err(Error::Corrupt("block number out of range"))
            }
            _ => Ok(u64::from(block).wrapping_shl(self.block_shift)),
        }
    }

    /// Where a group's descriptor is.
    pub fn descriptor_offset(&self, group: u32) -> Result<u64> {
        let within_table = u64::from(group).times(DESCRIPTOR_LEN.into())?;
        let table_block: u32 = within_table.wrapping_shr(self.block_shift).narrow()?;
        let table = layout::SUPERBLOCK_OFFSET
            .plus(layout::SUPERBLOCK_LEN as u64)?
            .max(self.block_size.into());
        if !self.has_incompatible(feature::INCOMPAT_META_BG)
            || table_block < self.first_meta_group.max(1)
        {
            return table.plus(within_table);
        }
        // Each block of descriptors lies in the first of the groups that it describes.
        let leader = table_block.times(self.block_size / DESCRIPTOR_LEN)?;
        let block = leader
            .times(self.blocks_per_group.get())?
            .plus(self.first_block)?
            .plus(self.is_copied_in(leader).into())?;
        self.block_offset(block)?
            .plus(group.minus(leader)?.times(DESCRIPTOR_LEN)?.into())
    }

    /// Where an inode is.
    pub fn inode_offset(&self, source: &impl Source, number: u64) -> Result<u64> {
        let ordinary = u64::from(self.first_inode)..=self.inodes.into();
        if number != layout::ROOT.into() && !ordinary.contains(&number) {
            return Err(Error::Corrupt("inode number out of range"));
        }
        let index: u32 = number.minus(1)?.narrow()?;
        let descriptor = self.descriptor_offset(index / self.inodes_per_group)?;
        let table = source.read_array(descriptor.plus(layout::descriptor::INODE_TABLE as u64)?)?;
        let within = u64::from(index % self.inodes_per_group).times(self.inode_len.into())?;
        self.block_offset(u32::from_le_bytes(table))?.plus(within)
    }
}

/// The groups that hold a superblock under `sparse_super`: 0, 1, and the powers of 3, 5 and 7.
fn sparse_groups() -> impl Iterator<Item = u32> {
    let powers = |base: u32| core::iter::successors(Some(base), move |n| n.checked_mul(base));
    (0..2).chain(powers(3)).chain(powers(5)).chain(powers(7))
}
