// SPDX-License-Identifier: GPL-2.0

//! Grows a volume that is too small for its files once they are uncompressed.
//!
//! `resize2fs` cannot do that first, since it refuses compressed volumes.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::groups::{put, Group, Groups};
use crate::failure::{ensure, Error, Result};
use crate::format::e2compr::layout::{
    descriptor, feature, inode, superblock as field, u16_at, u32_at, DESCRIPTOR_LEN, DIRECT_SLOTS,
    SLOT_LEN,
};
use crate::format::fields::Checked;

/// The inode that owns the blocks reserved for more descriptors.
const RESIZE_INODE: u32 = 7;

fn too_large() -> Error {
    Error::refused("the uncompressed files do not fit in any ext2 volume of this geometry")
}

/// Adds blocks to `groups` until `needed` are free. `image` has the old metadata already.
pub fn make_room(groups: &mut Groups, needed: usize, image: &File) -> Result<()> {
    let missing = |groups: &Groups| needed.saturating_sub(groups.free_blocks().count());
    extend_last_group(groups, missing(groups))?;
    if missing(groups) == 0 {
        return Ok(());
    }
    release_reserved_descriptors(groups, image)?;
    let mut missing = missing(groups);
    while missing != 0 {
        add_group(groups, image)?;
        missing -= extend_last_group(groups, missing)?;
    }
    // The kernel works it out again.
    put(&mut groups.header, field::OVERHEAD_CLUSTERS, [0; 4]);
    Ok(())
}

/// Adds up to `wanted` free blocks, and returns how many.
fn extend_last_group(groups: &mut Groups, wanted: usize) -> Result<usize> {
    let old = groups.superblock.blocks;
    let size = old - groups.start(groups.superblock.groups - 1);
    let added = wanted.min((groups.superblock.blocks_per_group.get() - size) as usize);
    groups.superblock.blocks = old.checked_add(added as u32).ok_or_else(too_large)?;
    for block in old..groups.superblock.blocks {
        groups.set_used(block, false);
    }
    Ok(added)
}

/// Gives up `resize_inode`, which lists blocks in every group and excludes `meta_bg`.
fn release_reserved_descriptors(groups: &mut Groups, image: &File) -> Result<()> {
    let reserved = u32::from(u16_at(&groups.header, field::RESERVED_GDT_BLOCKS)?);
    for group in 0..groups.superblock.groups {
        if groups.superblock.is_copied_in(group) {
            let first = groups.start(group) + 1 + groups.table_blocks();
            (first..first + reserved).try_for_each(|block| groups.free(block))?;
        }
    }
    put(&mut groups.header, field::RESERVED_GDT_BLOCKS, [0; 2]);
    if groups.superblock.features[0] & feature::COMPAT_RESIZE_INODE == 0 {
        return Ok(());
    }
    groups.superblock.features[0] &= !feature::COMPAT_RESIZE_INODE;
    let mut bytes = vec![0; groups.superblock.inode_len.into()];
    let table = u32_at(&groups.groups[0].descriptor, descriptor::INODE_TABLE)?;
    let within = u64::from(RESIZE_INODE - 1) * bytes.len() as u64;
    let offset = groups.superblock.block_offset(table)? + within;
    image.read_exact_at(&mut bytes, offset)?;
    let double_indirect = inode::BLOCK + (DIRECT_SLOTS as usize + 1) * SLOT_LEN;
    groups.free(u32_at(&bytes, double_indirect)?)?;
    bytes.fill(0);
    Ok(image.write_all_at(&bytes, offset)?)
}

/// Adds a group, after a full one, that holds only its own metadata.
fn add_group(groups: &mut Groups, image: &File) -> Result<()> {
    let number = groups.superblock.groups;
    // Once the table is full, further descriptors go into the groups that they describe.
    if number / groups.descriptors_per_block() >= groups.table_blocks() {
        groups.superblock.first_meta_group = groups.table_blocks();
        groups.superblock.features[1] |= feature::INCOMPAT_META_BG;
    }
    groups.superblock.groups += 1;
    let copies = groups.descriptor_blocks(number).len() as u32
        + u32::from(groups.superblock.is_copied_in(number));
    let superblock = &mut groups.superblock;
    let (block_size, inodes) = (superblock.block_size, superblock.inodes_per_group.get());
    let metadata = copies + 2 + (inodes * u32::from(superblock.inode_len)).div_ceil(block_size);
    ensure!(metadata < superblock.blocks_per_group.get(), too_large());
    let start = superblock.blocks;
    superblock.blocks = start.checked_add(metadata).ok_or_else(too_large)?;
    superblock.inodes = superblock
        .inodes
        .checked_add(inodes)
        .ok_or_else(too_large)?;

    let mut fields = vec![0; DESCRIPTOR_LEN as usize];
    let places = [
        descriptor::BLOCK_BITMAP,
        descriptor::INODE_BITMAP,
        descriptor::INODE_TABLE,
    ];
    for (offset, block) in places.into_iter().zip(start + copies..) {
        put(&mut fields, offset, block.to_le_bytes());
    }
    put(
        &mut fields,
        descriptor::FREE_INODES_COUNT,
        inodes.narrow::<u16>()?.to_le_bytes(),
    );
    let free_inodes = u32_at(&groups.header, field::FREE_INODES_COUNT)?.saturating_add(inodes);
    put(
        &mut groups.header,
        field::FREE_INODES_COUNT,
        free_inodes.to_le_bytes(),
    );

    // Bits past the end of a group are set. The inode table is a hole in the new file.
    let mut inode_bitmap = vec![0xff; block_size as usize];
    for index in 0..inodes as usize {
        inode_bitmap[index / 8] &= !(1 << (index % 8));
    }
    image.write_all_at(&inode_bitmap, superblock.block_offset(start + copies + 1)?)?;
    groups.groups.push(Group {
        descriptor: fields,
        bitmap: vec![0xff; block_size as usize],
    });
    Ok(())
}
