// SPDX-License-Identifier: GPL-2.0

//! Recognising and validating the superblock.

use super::layout::{
    compat, incompat, Superblock, BLOCK_BITS_AT, MAGIC, SUPERBLOCK_AT, SUPERBLOCK_LEN,
};
use crate::env::crc32c;
use crate::format::fields::Checked;
use crate::format::{uuid, Error, Location, Result, Signature, Source};

/// The first byte after the superblock's fixed part.
pub(super) const EXTRA_SLOTS_AT: u64 = SUPERBLOCK_AT + SUPERBLOCK_LEN as u64;

const SMALLEST_BLOCK_BITS: u8 = 9;
const LARGEST_BLOCK_BITS: u8 = 16;

pub(super) const SIGNATURE: Signature = Signature {
    magics: &[MAGIC.to_le_bytes()],
    lead: |bytes| {
        let block_bits = bytes.get(BLOCK_BITS_AT)?;
        matches!(*block_bits, SMALLEST_BLOCK_BITS..=LARGEST_BLOCK_BITS).then_some(SUPERBLOCK_AT)
    },
};

#[inline(never)]
pub(super) fn read(source: &impl Source) -> Result<Superblock> {
    match source.read_array(SUPERBLOCK_AT).map(u32::from_le_bytes) {
        Ok(MAGIC) => {}
        Ok(_) | Err(Error::Truncated) => return Err(Error::Foreign),
        Err(error) => return Err(error),
    }
    source.require_len(EXTRA_SLOTS_AT)?;
    let bytes: [u8; SUPERBLOCK_LEN] = source.read_array(SUPERBLOCK_AT)?;
    let mut superblock = Superblock::parse(&bytes)?;
    match superblock.block_bits {
        ..SMALLEST_BLOCK_BITS => return Err(Error::Corrupt("block size below 512 bytes")),
        SMALLEST_BLOCK_BITS..=LARGEST_BLOCK_BITS => {}
        _ => return Err(Error::Limit("block size above 64 KiB")),
    }
    // The checksum comes first, so that damage is not taken for a new feature.
    if superblock.compat & compat::CHECKSUM != 0
        && checksum(source, &superblock)? != superblock.checksum
    {
        return Err(Error::Corrupt("superblock checksum mismatch"));
    }
    let unknown = superblock.incompat & !incompat::KNOWN;
    if unknown != 0 {
        return Err(Error::Unknown("incompatible feature", unknown));
    }
    if superblock.directory_block_bits != 0 {
        return Err(Error::Unsupported("directory blocks larger than a block"));
    }
    if superblock.uuid == [0; 16] {
        // Reproducible images can have equal superblocks; the inodes that follow tell them apart.
        let first_block = checksum(source, &superblock)?;
        superblock.uuid = uuid::derive(&[&bytes, &first_block.to_le_bytes()]);
    }
    Ok(superblock)
}

/// The CRC-32C of the superblock and the rest of its block, with the checksum's field as zero.
fn checksum(source: &impl Source, superblock: &Superblock) -> Result<u32> {
    let block_size = u64::from(superblock.block_size());
    let end = SUPERBLOCK_AT.plus(1)?.next_multiple_of(block_size);
    let mut state = crc32c(u32::MAX, &u64::from(MAGIC).to_le_bytes());
    let mut at = SUPERBLOCK_AT.plus(8)?;
    while at < end {
        let chunk = source.stored(Location::main(at));
        let chunk = chunk.map_err(|error| source.explain(error, superblock.image_len()))?;
        let bytes = chunk.get(..end.minus(at)?.narrow()?).unwrap_or(&chunk);
        state = crc32c(state, bytes);
        at = at.plus(bytes.len() as u64)?;
    }
    Ok(state)
}

pub(super) fn metabox_nid(source: &impl Source, superblock: &Superblock) -> Result<u64> {
    if superblock.extra_slots == 0 {
        return Err(Error::Corrupt("superblock is too short for a metabox"));
    }
    source.read_array(EXTRA_SLOTS_AT).map(u64::from_le_bytes)
}
