// SPDX-License-Identifier: GPL-2.0

//! Runs from an index of logical clusters.

use super::cursor::{Chunk, Cursor, Space};
use super::index::{Entry, Head, Index};
use super::layout::{advice, join, lcluster, MapHeader, Superblock};
use super::node::Node;
use super::run::{Address, Encoding, Pcluster, Place, Run};
use crate::format::fields::Checked;
use crate::format::{Error, Flow, Result, Sink};

/// A head, and where in the file its extent starts.
#[derive(Clone, Copy)]
struct Start {
    head: Head,
    offset: u64,
}

/// A compressed file, and its index.
pub(super) struct Clusters<'a, I> {
    superblock: &'a Superblock,
    header: MapHeader,
    index: I,
    bits: u8,
    size: u64,
    last_cluster: u64,
}

impl<'a, I: Index> Clusters<'a, I> {
    /// Lists the runs from the one that holds `offset`. Only the first needs a look back.
    #[inline(never)]
    pub(super) fn walk(
        superblock: &'a Superblock,
        (node, header): (&Node, MapHeader),
        space: Space<'_, impl Chunk>,
        offset: u64,
        sink: &mut dyn Sink<Run>,
    ) -> Result {
        let cursor = &mut Cursor::new(space);
        let bits = header.cluster_bits(superblock);
        let mut this = Self {
            superblock,
            header,
            index: I::new(superblock, node, header)?,
            bits,
            size: node.size,
            last_cluster: node.size.minus(1)? >> bits,
        };
        let mut start = this.look_back(cursor, offset)?;
        loop {
            let (next, blocks) = this.look_ahead(cursor, start)?;
            let run = this.run(start, next.map_or(this.size, |next| next.offset), blocks)?;
            match (sink(&run)?, next) {
                (Flow::Continue, Some(next)) => start = next,
                _ => return Ok(()),
            }
        }
    }

    #[inline]
    fn start(&self, cluster: u64, head: Head) -> Result<Start> {
        let within = u64::from(head.within);
        if within >> self.bits != 0 {
            return Err(Error::Corrupt("extent starts outside its cluster"));
        }
        let offset = (cluster << self.bits) | within;
        Ok(Start { head, offset })
    }

    /// The start of the extent that holds `offset`.
    fn look_back(&mut self, cursor: &mut Cursor<'_, impl Chunk>, offset: u64) -> Result<Start> {
        let mut cluster = offset >> self.bits;
        loop {
            let back = match self.index.entry(cursor, cluster)? {
                Entry::Head(head) => match self.start(cluster, head)? {
                    start if start.offset <= offset => return Ok(start),
                    _ => 1,
                },
                Entry::Continuation { back, .. } => back,
            };
            cluster = match cluster.checked_sub(back.into()) {
                Some(earlier) if back != 0 => earlier,
                _ => return Err(Error::Corrupt("cluster belongs to no extent")),
            };
        }
    }

    /// The start of the extent after `start`, if any, and the blocks in the pcluster of `start`,
    /// unless the index fails to give them.
    #[inline]
    fn look_ahead(
        &mut self,
        cursor: &mut Cursor<'_, impl Chunk>,
        start: Start,
    ) -> Result<(Option<Start>, Option<u16>)> {
        let second = (start.offset >> self.bits).plus(1)?;
        let mut cluster = second;
        let mut stored_blocks = Some(1);
        while cluster <= self.last_cluster {
            match self.index.entry(cursor, cluster)? {
                Entry::Head(head) => {
                    // A last head may only mark where the file ends.
                    let next = Some(self.start(cluster, head)?);
                    return Ok((next.filter(|next| next.offset < self.size), stored_blocks));
                }
                Entry::Continuation { ahead, blocks, .. } => {
                    if cluster == second {
                        stored_blocks = self.stored_blocks(start.head, blocks);
                    }
                    cluster = cluster.plus(ahead.into())?;
                }
            }
        }
        Ok((None, stored_blocks))
    }

    /// The blocks in the pcluster of `head`, given what the continuation after it counts.
    #[inline]
    fn stored_blocks(&self, head: Head, counted: Option<u16>) -> Option<u16> {
        let must_count = self.header.advises(match head.flags & lcluster::TYPE {
            lcluster::FIRST_ALGORITHM => advice::BIG_FIRST,
            _ => advice::BIG_SECOND,
        });
        match counted {
            Some(_) => counted.filter(|_| self.header.advises(advice::BIG)),
            None => (!must_count).then_some(1),
        }
    }

    #[cfg_attr(target_pointer_width = "64", inline)]
    #[cfg_attr(target_pointer_width = "32", inline(never))]
    fn run(&self, Start { head, offset }: Start, end: u64, blocks: Option<u16>) -> Result<Run> {
        let (superblock, header) = (self.superblock, self.header);
        let len = end.minus(offset)?;
        let run = |place| Ok(Run { offset, len, place });
        let is_tail = end == self.size;
        if is_tail && header.advises(advice::FRAGMENT_TAIL) {
            return run(Place::Fragment(join(
                I::fragment_high(head),
                header.fragment_at(),
            )));
        }
        let is_inline = is_tail && header.advises(advice::INLINE_TAIL) && header.inline_len() != 0;
        let (at, stored_len) = if is_inline {
            let (at, len) = (
                self.index.end_of(self.last_cluster)?,
                header.inline_len().into(),
            );
            (Address::inline(superblock, at, len)?, len)
        } else if head.flags & lcluster::HOLE != 0 || blocks == Some(0) {
            return run(Place::Hole);
        } else {
            let blocks = blocks.ok_or(Error::Corrupt("pcluster has no valid block count"))?;
            let at = Address::unified(superblock.bytes(head.block.into())?);
            (at, superblock.bytes(blocks.into())?.narrow()?)
        };
        let algorithm = match head.flags & lcluster::TYPE {
            lcluster::PLAIN => {
                let interlaced = header.advises(advice::INTERLACED) && !is_inline;
                return Run::uncompressed(superblock, (offset, len), (at, stored_len), interlaced);
            }
            lcluster::FIRST_ALGORITHM => header.first_algorithm(),
            _ => header.second_algorithm(),
        };
        let partial = head.flags & lcluster::PARTIAL != 0;
        run(Place::Pcluster(Pcluster {
            at,
            stored_len,
            encoding: Encoding::Compressed { algorithm, partial },
        }))
    }
}
