// SPDX-License-Identifier: GPL-2.0

//! Full and compact indexes of logical clusters.
//!
//! A compressed file is cut into equal logical clusters, each with one entry. An extent starts
//! somewhere in a head, and runs through continuations into the next head.
//!
//! A compact index groups entries in packs that end with one block number. Packs of 2 entries take
//! 8 bytes, and packs of 16 take 32. Small packs lead up to a 32-byte boundary, large ones follow
//! for as long as they can be filled, and small ones hold the rest.

use super::cursor::{align, Chunk, Cursor};
use super::layout::{advice, lcluster, MapHeader, Superblock};
use super::node::Node;
use crate::format::fields::Checked;
use crate::format::{Error, Result};

/// The start of an extent.
#[derive(Clone, Copy)]
pub(super) struct Head {
    /// One of the [`lcluster`] types, with its flags.
    pub(super) flags: u16,
    /// Where in the logical cluster the extent starts.
    pub(super) within: u16,
    pub(super) block: u32,
}

/// What an index holds for a logical cluster.
#[derive(Clone, Copy)]
pub(super) enum Entry {
    Head(Head),
    /// The distances may fall short of the heads, and then lead to another continuation.
    Continuation {
        back: u16,
        ahead: u16,
        /// The length of the pcluster, which only the entry after a head has.
        blocks: Option<u16>,
    },
}

impl Entry {
    #[inline]
    fn continuation(back_or_blocks: u16, ahead: u16) -> Self {
        let counts = back_or_blocks & lcluster::BLOCK_COUNT != 0;
        Self::Continuation {
            back: if counts { 1 } else { back_or_blocks },
            // The earliest mkfs.erofs wrote 0 here at times.
            ahead: ahead.max(1),
            blocks: counts.then_some(back_or_blocks & !lcluster::BLOCK_COUNT),
        }
    }
}

/// Either kind of index.
pub(super) trait Index: Sized {
    /// Finds the index of a file.
    fn new(superblock: &Superblock, node: &Node, header: MapHeader) -> Result<Self>;

    /// The entry of a logical cluster of the file.
    fn entry(&mut self, cursor: &mut Cursor<'_, impl Chunk>, cluster: u64) -> Result<Entry>;

    /// The first byte after the entry of `cluster`, or after its pack.
    fn end_of(&self, cluster: u64) -> Result<u64>;

    /// Bits 32 to 63 of the offset of the fragment that starts at `head`.
    fn fragment_high(head: Head) -> u32;
}

/// 8 bytes for each entry.
pub(super) struct FullIndex {
    at: u64,
}

impl Index for FullIndex {
    fn new(_superblock: &Superblock, node: &Node, _header: MapHeader) -> Result<Self> {
        // 8 reserved bytes follow the header.
        let at = node.index_at()?.plus(8)?;
        Ok(Self { at })
    }

    #[inline]
    fn entry(&mut self, cursor: &mut Cursor<'_, impl Chunk>, cluster: u64) -> Result<Entry> {
        let mut fields = cursor.fields(self.at.plus(cluster.times(8)?)?, 8)?;
        let (flags, within) = (fields.u16()?, fields.u16()?);
        Ok(match flags & lcluster::TYPE {
            lcluster::CONTINUATION => Entry::continuation(fields.u16()?, fields.u16()?),
            _ => Entry::Head(Head {
                flags,
                within,
                block: fields.u32()?,
            }),
        })
    }

    fn end_of(&self, cluster: u64) -> Result<u64> {
        self.at.plus(cluster.plus(1)?.times(8)?)
    }

    fn fragment_high(head: Head) -> u32 {
        head.block
    }
}

const LARGE_PACK_ENTRIES: usize = 16;

/// Where a pack is.
struct Pack {
    at: u64,
    len: usize,
    first_cluster: u64,
}

/// 2 or 4 bytes for each entry. The last pack that was used stays decoded.
pub(super) struct CompactIndex {
    at: u64,
    /// The clusters from here up to `large_end` are in large packs.
    large_start: u64,
    large_end: u64,
    /// The width of an entry's value, below its type: 12 to 14.
    value_bits: u8,
    big_pclusters: bool,
    first_cluster: u64,
    count: usize,
    /// Each entry's type in the top two bits, above its value.
    entries: [u16; LARGE_PACK_ENTRIES],
    /// For a head, the blocks from `base` to its pcluster.
    distances: [u16; LARGE_PACK_ENTRIES],
    base: u32,
}

const TYPE_SHIFT: u8 = 14;
const VALUE: u16 = (1 << TYPE_SHIFT) - 1;

impl CompactIndex {
    #[inline]
    fn pack_of(&self, cluster: u64) -> Result<Pack> {
        let (first_cluster, len) = if (self.large_start..self.large_end).contains(&cluster) {
            (cluster.minus(cluster.minus(self.large_start)? % 16)?, 32)
        } else {
            (cluster & !1, 8)
        };
        // Each entry before the pack takes 4 bytes, less 2 if it is in a large pack.
        let short_entries = first_cluster
            .min(self.large_end)
            .saturating_sub(self.large_start);
        let before = first_cluster.times(4)?.minus(short_entries.times(2)?)?;
        Ok(Pack {
            at: self.at.plus(before)?,
            len,
            first_cluster,
        })
    }

    fn load(&mut self, cursor: &mut Cursor<'_, impl Chunk>, cluster: u64) -> Result {
        let pack = self.pack_of(cluster)?;
        let mut fields = cursor.fields(pack.at, pack.len)?;
        if pack.len == 8 {
            for entry in self.entries.iter_mut().take(2) {
                let raw = fields.u16()?;
                let value = raw & !(u16::MAX << self.value_bits);
                *entry = (raw >> self.value_bits << TYPE_SHIFT) | value;
            }
            self.count = 2;
        } else {
            // Four entries of 14 bits fill 7 bytes.
            for group in self.entries.chunks_exact_mut(4) {
                let mut bits = { fields }.u64()?;
                fields.skip(7)?;
                for entry in group {
                    *entry = ((bits as u16) >> 12 << TYPE_SHIFT) | (bits as u16 & 0xfff);
                    bits >>= 14;
                }
            }
            self.count = LARGE_PACK_ENTRIES;
        }
        self.base = fields.u32()?;
        self.first_cluster = pack.first_cluster;
        self.place_pclusters();
        Ok(())
    }

    /// Adds up the lengths of the pack's pclusters, which are adjacent.
    ///
    /// With one-block pclusters, `base` is the block before the first head's. With big ones it is
    /// the first pcluster whose length the pack gives, which may have its head in the pack before.
    #[inline]
    fn place_pclusters(&mut self) {
        let mut next = u16::from(!self.big_pclusters);
        let mut last = next;
        for (&entry, distance) in self
            .entries
            .iter()
            .zip(&mut self.distances)
            .take(self.count)
        {
            if entry >> TYPE_SHIFT != lcluster::CONTINUATION {
                (*distance, last) = (next, next);
                next = next.wrapping_add(1);
            } else if self.big_pclusters && entry & lcluster::BLOCK_COUNT != 0 {
                next = last.wrapping_add(entry & VALUE & !lcluster::BLOCK_COUNT);
            }
        }
    }

    /// The continuation in `slot` of the decoded pack. The last entry of a pack has the distance
    /// ahead, where the others have the distance back.
    #[inline]
    fn continuation(&self, slot: usize, value: u16) -> Result<Entry> {
        let entries = self.entries.get(..self.count).unwrap_or_default();
        let (before, rest) = entries.split_at_checked(slot).unwrap_or_default();
        let continues = |entry: u16| entry >> TYPE_SHIFT == lcluster::CONTINUATION;
        let distance = |entry: u16| match entry & lcluster::BLOCK_COUNT {
            0 => entry & VALUE,
            _ => 1,
        };
        let ahead = match (rest.iter().position(|&entry| !continues(entry)), rest) {
            (Some(to_head), _) => to_head as u16,
            (None, [others @ .., last]) => distance(*last).max(1).plus(others.len() as u16)?,
            (None, []) => 1,
        };
        let back_or_blocks = match before.last() {
            _ if rest.len() > 1 || value & lcluster::BLOCK_COUNT != 0 => value,
            // A distance that had to be clamped must not spill into the flag.
            Some(&entry) if continues(entry) => {
                distance(entry).plus(1)?.min(lcluster::BLOCK_COUNT - 1)
            }
            _ => 1,
        };
        Ok(Entry::continuation(back_or_blocks, ahead))
    }
}

impl Index for CompactIndex {
    #[inline]
    fn new(superblock: &Superblock, node: &Node, header: MapHeader) -> Result<Self> {
        let at = node.index_at()?;
        let large_start = align(at, 32)?.minus(at)? / 4;
        // The packs are laid out for a cluster in each block, even if clusters are larger.
        let total = align(node.size, superblock.block_size().into())? >> superblock.block_bits;
        let in_large_packs = match header.advises(advice::TWO_BYTE_PACKS) {
            true => total.saturating_sub(large_start) & !15,
            false => 0,
        };
        let value_bits = header.cluster_bits(superblock).max(12);
        if value_bits > if in_large_packs == 0 { 14 } else { 12 } {
            return Err(Error::Corrupt("clusters are too large for a compact index"));
        }
        Ok(Self {
            at,
            large_start,
            large_end: large_start.plus(in_large_packs)?,
            value_bits,
            big_pclusters: header.advises(advice::BIG),
            first_cluster: 0,
            count: 0,
            entries: [0; LARGE_PACK_ENTRIES],
            distances: [0; LARGE_PACK_ENTRIES],
            base: 0,
        })
    }

    #[inline]
    fn entry(&mut self, cursor: &mut Cursor<'_, impl Chunk>, cluster: u64) -> Result<Entry> {
        if cluster.wrapping_sub(self.first_cluster) >= self.count as u64 {
            self.load(cursor, cluster)?;
        }
        let slot = cluster.wrapping_sub(self.first_cluster) as usize;
        let decoded = self.entries.get(slot).zip(self.distances.get(slot));
        let (&entry, &distance) = decoded.ok_or(Error::Truncated)?;
        match entry >> TYPE_SHIFT {
            lcluster::CONTINUATION => self.continuation(slot, entry & VALUE),
            flags => Ok(Entry::Head(Head {
                flags,
                within: entry & VALUE,
                block: self.base.wrapping_add(distance.into()),
            })),
        }
    }

    fn end_of(&self, cluster: u64) -> Result<u64> {
        let pack = self.pack_of(cluster)?;
        pack.at.plus(pack.len as u64)
    }

    fn fragment_high(_head: Head) -> u32 {
        0
    }
}
