// SPDX-License-Identifier: GPL-2.0

//! The superblock and the block groups, held in memory while blocks are freed and allocated.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::convert::original::Original;
use crate::failure::{self, ensure, Result};
use crate::format::e2compr::layout::{
    descriptor, feature, superblock as field, u32_at, DESCRIPTOR_LEN, SUPERBLOCK_LEN,
    SUPERBLOCK_OFFSET,
};
use crate::format::e2compr::superblock::Superblock;
use crate::format::fields::Checked;
use crate::format::Error;

pub struct Group {
    pub descriptor: Vec<u8>,
    pub bitmap: Vec<u8>,
}

pub struct Groups {
    /// What [`Groups::write`] stores in `header`.
    pub superblock: Superblock,
    /// The superblock's bytes.
    pub header: Vec<u8>,
    pub groups: Vec<Group>,
    /// No block before this one is free.
    next: u32,
}

pub fn put<const N: usize>(record: &mut [u8], offset: usize, bytes: [u8; N]) {
    record[offset..][..N].copy_from_slice(&bytes);
}

impl Groups {
    pub fn read(superblock: &Superblock, image: &Original<'_>) -> Result<Self> {
        let read_group = |number| {
            let offset = superblock.descriptor_offset(number)?;
            let descriptor = image.read(offset, DESCRIPTOR_LEN as usize)?;
            let offset = superblock.block_offset(u32_at(&descriptor, descriptor::BLOCK_BITMAP)?)?;
            let bitmap = image.read(offset, superblock.block_size as usize)?;
            Ok(Group { descriptor, bitmap })
        };
        let groups = (0..superblock.groups).map(read_group);
        Ok(Self {
            superblock: superblock.clone(),
            header: image.read(SUPERBLOCK_OFFSET, SUPERBLOCK_LEN)?,
            groups: groups.collect::<Result<_>>()?,
            next: superblock.first_block,
        })
    }

    /// The group, the byte and the bit of a block that has one.
    fn place(&self, block: u32) -> (usize, usize, u8) {
        let index = block - self.superblock.first_block;
        let per_group = self.superblock.blocks_per_group;
        let within = (index % per_group) as usize;
        ((index / per_group) as usize, within / 8, 1 << (within % 8))
    }

    /// Whether `block`, which is below the count, is in use. A boot block always is.
    pub fn is_used(&self, block: u32) -> bool {
        block < self.superblock.first_block || {
            let (group, byte, bit) = self.place(block);
            self.groups[group].bitmap[byte] & bit != 0
        }
    }

    pub fn set_used(&mut self, block: u32, used: bool) {
        let (group, byte, bit) = self.place(block);
        let byte = &mut self.groups[group].bitmap[byte];
        *byte = if used { *byte | bit } else { *byte & !bit };
    }

    pub fn free_blocks(&self) -> impl Iterator<Item = u32> + '_ {
        (self.next..self.superblock.blocks).filter(|&block| !self.is_used(block))
    }

    /// Refuses a block that something refers to although it is free.
    pub fn require_used(&self, block: u32) -> Result<()> {
        self.superblock.block_offset(block)?;
        let cause = Error::Corrupt("a block in use is marked free, or has two owners");
        ensure!(self.is_used(block), cause);
        Ok(())
    }

    /// Frees a block. All freeing comes before any allocation.
    pub fn free(&mut self, block: u32) -> Result<()> {
        self.require_used(block)?;
        self.set_used(block, false);
        Ok(())
    }

    pub fn allocate(&mut self) -> Result<u32> {
        let block = self
            .free_blocks()
            .next()
            .ok_or_else(|| failure::Error::refused("no block is free"))?;
        self.set_used(block, true);
        self.next = block + 1;
        Ok(block)
    }

    /// The first block of a group.
    pub fn start(&self, group: u32) -> u32 {
        self.superblock.first_block + group * self.superblock.blocks_per_group.get()
    }

    pub fn descriptors_per_block(&self) -> u32 {
        self.superblock.block_size / DESCRIPTOR_LEN
    }

    /// The blocks of descriptors that follow the first superblock.
    pub fn table_blocks(&self) -> u32 {
        if self.superblock.has_incompatible(feature::INCOMPAT_META_BG) {
            return self.superblock.first_meta_group;
        }
        self.superblock
            .groups
            .div_ceil(self.descriptors_per_block())
    }

    /// Which blocks of descriptors a group holds, after its superblock if it has one.
    pub fn descriptor_blocks(&self, group: u32) -> std::ops::Range<u32> {
        let per_block = self.descriptors_per_block();
        let own = group / per_block;
        if own < self.table_blocks() {
            0..self.table_blocks() * u32::from(self.superblock.is_copied_in(group))
        } else {
            own..own + u32::from([0, 1, per_block - 1].contains(&(group % per_block)))
        }
    }

    /// Writes the bitmaps, and every copy of the descriptors and the superblock.
    pub fn write(mut self, image: &File) -> Result<()> {
        let mut free = vec![0u32; self.groups.len()];
        for block in self.free_blocks() {
            free[self.place(block).0] += 1;
        }
        self.update_header(free.iter().sum());
        let shift = self.superblock.block_shift;
        let mut table = Vec::new();
        for (group, count) in self.groups.iter_mut().zip(free) {
            let count = count.narrow::<u16>()?.to_le_bytes();
            put(&mut group.descriptor, descriptor::FREE_BLOCKS_COUNT, count);
            table.extend(&group.descriptor);
            let bitmap = u32_at(&group.descriptor, descriptor::BLOCK_BITMAP)?;
            image.write_all_at(&group.bitmap, u64::from(bitmap) << shift)?;
        }
        table.resize(table.len().next_multiple_of(1 << shift), 0);
        for group in 0..self.superblock.groups {
            let mut offset = (u64::from(self.start(group)) << shift).max(SUPERBLOCK_OFFSET);
            if self.superblock.is_copied_in(group) {
                put(
                    &mut self.header,
                    field::BLOCK_GROUP_NR,
                    (group as u16).to_le_bytes(),
                );
                image.write_all_at(&self.header, offset)?;
                offset = ((offset >> shift) + 1) << shift;
            }
            let held = self.descriptor_blocks(group);
            let bytes = table.get((held.start as usize) << shift..(held.end as usize) << shift);
            image.write_all_at(
                bytes.ok_or(Error::Corrupt("invalid first meta group"))?,
                offset,
            )?;
        }
        Ok(())
    }

    fn update_header(&mut self, free_blocks: u32) {
        let superblock = &self.superblock;
        for (offset, value) in [
            (field::INODES_COUNT, superblock.inodes),
            (field::BLOCKS_COUNT, superblock.blocks),
            (field::FREE_BLOCKS_COUNT, free_blocks),
            (field::FEATURE_COMPAT, superblock.features[0]),
            (field::FEATURE_INCOMPAT, superblock.features[1]),
            (field::ALGORITHM_USAGE_BITMAP, superblock.algorithms),
            (field::FIRST_META_BG, superblock.first_meta_group),
        ] {
            put(&mut self.header, offset, value.to_le_bytes());
        }
        // Revision 0 has no features.
        if superblock.revision == 0 && superblock.features[1] != 0 {
            put(&mut self.header, field::REV_LEVEL, 1u32.to_le_bytes());
            put(
                &mut self.header,
                field::FIRST_INO,
                superblock.first_inode.to_le_bytes(),
            );
            put(
                &mut self.header,
                field::INODE_SIZE,
                superblock.inode_len.to_le_bytes(),
            );
        }
    }
}
