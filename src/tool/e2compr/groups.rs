// SPDX-License-Identifier: GPL-2.0

//! Frees and allocates blocks.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{ensure, Context, Result};
use zrofs::format::e2compr::layout::{descriptor, u32_at, DESCRIPTOR_LEN};
use zrofs::format::e2compr::superblock::Superblock;
use zrofs::format::Error;

use crate::rewrite::Original;

struct Group {
    descriptor_offset: u64,
    bitmap_offset: u64,
    bits: Vec<u8>,
}

/// The block bitmaps of all groups.
pub struct Bitmap<'a> {
    superblock: &'a Superblock,
    groups: Vec<Group>,
    /// No block before this one is free.
    next: u32,
}

impl<'a> Bitmap<'a> {
    pub fn read(superblock: &'a Superblock, image: &Original) -> Result<Self> {
        let read_group = |number| {
            let descriptor_offset = superblock.descriptor_offset(number)?;
            let fields = image.read(descriptor_offset, DESCRIPTOR_LEN as usize)?;
            let block = u32_at(&fields, descriptor::BLOCK_BITMAP)?;
            let bitmap_offset = superblock.block_offset(block)?;
            Ok(Group {
                descriptor_offset,
                bitmap_offset,
                bits: image.read(bitmap_offset, superblock.block_size as usize)?,
            })
        };
        let groups = (0..superblock.groups).map(read_group);
        Ok(Self {
            superblock,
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
            self.groups[group].bits[byte] & bit != 0
        }
    }

    fn flip(&mut self, block: u32) {
        let (group, byte, bit) = self.place(block);
        self.groups[group].bits[byte] ^= bit;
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
        self.flip(block);
        Ok(())
    }

    pub fn allocate(&mut self) -> Result<u32> {
        let block = (self.next..self.superblock.blocks)
            .find(|&block| !self.is_used(block))
            .context("the volume is too small for its files once they are uncompressed")?;
        self.flip(block);
        self.next = block + 1;
        Ok(block)
    }

    /// Writes each group's bitmap and count of free blocks, and returns the total.
    pub fn write(&self, image: &File) -> Result<u32> {
        let mut free = vec![0u32; self.groups.len()];
        for block in (0..self.superblock.blocks).filter(|&block| !self.is_used(block)) {
            free[self.place(block).0] += 1;
        }
        for (group, &count) in self.groups.iter().zip(&free) {
            let field = group.descriptor_offset + descriptor::FREE_BLOCKS_COUNT as u64;
            image.write_all_at(&u16::try_from(count)?.to_le_bytes(), field)?;
            image.write_all_at(&group.bits, group.bitmap_offset)?;
        }
        Ok(free.iter().sum())
    }
}
