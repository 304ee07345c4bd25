// SPDX-License-Identifier: GPL-2.0

//! Slots to extents.

use super::cluster::{self, Geometry};
use super::layout::{u32_at, CLUSTER_MARK, SLOT_LEN};
use super::node::Node;
use super::superblock::Superblock;
use super::tree;
use crate::env::apart;
use crate::format::fields::Checked;
use crate::format::window::Window;
use crate::format::{
    Data, Error, Extent, Flow, Length, Location, Result, Scatter, Sink, Source, Unit,
};

/// One file's way from slots to extents.
pub(super) struct Mapper<'a> {
    superblock: &'a Superblock,
    node: &'a Node,
    clusters: Option<Geometry>,
}

/// The slots of a span, the first of which is that of the file's block `first`.
#[derive(Clone, Copy)]
struct Slots<'a> {
    bytes: &'a [u8],
    first: u64,
}

impl Slots<'_> {
    #[inline]
    fn offset_of(&self, block: u64) -> Result<usize> {
        block.minus(self.first)?.narrow::<usize>()?.times(SLOT_LEN)
    }

    #[inline]
    fn get(&self, block: u64) -> Result<u32> {
        u32_at(self.bytes, self.offset_of(block)?)
    }

    #[inline]
    fn starting_at(&self, block: u64) -> Result<impl Iterator<Item = u32> + '_> {
        let rest = self.bytes.get(self.offset_of(block)?..).unwrap_or_default();
        Ok(rest.chunks_exact(SLOT_LEN).map(|slot| {
            slot.first_chunk()
                .map_or(0, |&slot| u32::from_le_bytes(slot))
        }))
    }
}

impl<'a> Mapper<'a> {
    pub(super) fn new(superblock: &'a Superblock, node: &'a Node) -> Result<Self> {
        Ok(Self {
            superblock,
            node,
            clusters: node.clusters(superblock)?,
        })
    }

    /// See [`Format::map`](crate::format::Format::map).
    pub(super) fn map(
        &self,
        source: &impl Source,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        if self.node.is_fast_symlink {
            let target = Data::Inline(Location::main(self.node.slots_offset()?));
            return sink(&self.extent(0, 1, target)?).map(drop);
        }
        let shift = self.superblock.block_shift;
        let end = self.superblock.blocks_for(self.node.size);
        let (mut upper, mut lowest) = (Window::new(source), Window::new(source));
        // Each span needs a slot of its own, and each table of slots a block of its own.
        let mut room = source.size(0).unwrap_or(0);
        let mut block = offset.wrapping_shr(shift);
        while block < end {
            let first = self.clusters.map_or(Ok(block), |clusters| {
                clusters.around(block).map(|cluster| cluster.start)
            })?;
            let span = tree::span(self.superblock, &mut upper, self.node, first)?;
            let span_end = first.plus(span.blocks)?.min(end);
            let len = span
                .slots
                .map_or(1, |_| span.blocks)
                .times(SLOT_LEN as u64)?;
            room = room
                .checked_sub(len)
                .ok_or(Error::Corrupt("indirect blocks overlap"))?;
            let Some(at) = span.slots else {
                if sink(&self.extent(block, span_end, Data::Hole)?)? == Flow::Stop {
                    return Ok(());
                }
                block = span_end;
                continue;
            };
            let bytes = lowest.bytes(at, len.narrow()?)?;
            while block < span_end {
                let extent = self.extent_at(Slots { bytes, first }, block, span_end)?;
                if sink(&extent)? == Flow::Stop {
                    return Ok(());
                }
                block = self.superblock.blocks_for(extent.end());
            }
        }
        Ok(())
    }

    /// The extent that holds `block`. A run of plain blocks or holes stops at `limit`.
    fn extent_at(&self, slots: Slots<'_>, block: u64, limit: u64) -> Result<Extent> {
        if let Some(cluster) = self.compressed_around(slots, block)? {
            return self.cluster_extent(slots, cluster.start, cluster.end);
        }
        let first = slots.get(block)?;
        let step = u32::from(first != 0);
        let mut expected = first;
        let run = slots
            .starting_at(block)?
            .take(limit.minus(block)?.narrow()?)
            .take_while(|&slot| {
                let adjacent = slot == expected && slot < self.superblock.blocks;
                expected = expected.wrapping_add(step);
                adjacent
            })
            .count();
        let data = match first {
            0 => Data::Hole,
            _ => Data::Plain(Location::main(self.superblock.block_offset(first)?)),
        };
        let end = block.plus(run.narrow()?)?;
        // The run may have strayed into the blocks that a compressed cluster is stored in.
        let compressed = self.compressed_around(slots, end.minus(1)?)?;
        self.extent(block, compressed.map_or(end, |cluster| cluster.start), data)
    }

    /// The blocks of the cluster that holds `block`, if that cluster is compressed.
    #[inline]
    fn compressed_around(
        &self,
        slots: Slots<'_>,
        block: u64,
    ) -> Result<Option<core::ops::Range<u64>>> {
        let Some(clusters) = self.clusters else {
            return Ok(None);
        };
        let cluster = clusters.around(block)?;
        Ok((slots.get(cluster.end.minus(1)?)? == CLUSTER_MARK).then_some(cluster))
    }

    #[inline(never)]
    fn cluster_extent(&self, slots: Slots<'_>, first: u64, end: u64) -> Result<Extent> {
        let block_size = self.superblock.block_size;
        let slot_count: u32 = end.minus(first)?.narrow()?;
        let mut blocks = [0; 32];
        let (mut used, mut adjacent) = (0, true);
        let head = slots.get(first)?;
        let numbered = (0..slot_count).zip(slots.starting_at(first)?);
        for ((index, slot), block) in numbered.zip(&mut blocks) {
            if slot == CLUSTER_MARK {
                continue;
            }
            if slot == 0 || index != used {
                return Err(Error::Corrupt("gap in the slots of a compressed cluster"));
            }
            self.superblock.block_offset(slot)?;
            adjacent &= slot == head.wrapping_add(index);
            *block = slot;
            used = used.plus(1)?;
        }
        let scatter = match adjacent {
            true => None,
            false => Some(apart(Scatter { block_size, blocks }).ok_or(Error::NoMemory)?),
        };
        let mut extent = self.extent(first, end, Data::Hole)?;
        extent.data = Data::Encoded {
            unit: Unit {
                start: Location::main(self.superblock.block_offset(head)?),
                stored_len: used.times(block_size)?,
                scatter,
                codec: cluster::likeliest_codec(self.node.flags),
                framing: Some(cluster::unpack),
                framing_parameter: cluster::framing_parameter(block_size, slot_count),
                decoded: Length::Exactly(extent.len.narrow()?),
                divisible: false,
                shared: false,
            },
            skip: 0,
        };
        Ok(extent)
    }

    /// The blocks from `first` up to `end`, cut at the end of the file.
    #[inline]
    fn extent(&self, first: u64, end: u64, data: Data) -> Result<Extent> {
        let block_size = self.superblock.block_size.into();
        let offset = first.times(block_size)?;
        let len = end.times(block_size)?.min(self.node.size).minus(offset)?;
        Ok(Extent { offset, len, data })
    }
}
