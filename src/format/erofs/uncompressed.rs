// SPDX-License-Identifier: GPL-2.0

//! Runs of flat and chunk-based files.

use super::cursor::{align, Chunk, Cursor};
use super::devices::Devices;
use super::layout::{chunk_format, join, Superblock, NO_BLOCK_32, NO_BLOCK_48};
use super::node::Node;
use super::run::{Address, Place, Run};
use crate::format::fields::{Checked, Fields};
use crate::format::{Flow, Result, Sink};

/// Runs end at multiples of this many chunks, which bounds the work for a short read.
const MERGED_CHUNKS: u64 = 128;

/// `st_blocks` leaves out holes. To find them, a long table is sampled in this many places.
const SAMPLES: u64 = 32;
const SAMPLE_CHUNKS: u64 = 1024;

/// If the samples show holes, a table of up to this many bytes is read whole.
const COUNTED_TABLE: u64 = 2 << 20;

/// How many entries are counted at a time. They fit the smallest block.
const BATCH: u64 = 64;

/// The run that holds `offset`, in a file whose last block follows its inode.
#[inline]
pub(super) fn inline_run(
    superblock: &Superblock,
    node: &Node,
    block: u64,
    offset: u64,
) -> Result<Run> {
    let tail_len = superblock.within_block(node.size.minus(1)?).plus(1)?;
    let tail_offset = node.size.minus(tail_len.into())?;
    if offset < tail_offset {
        return flat_run(superblock, block, tail_offset);
    }
    Ok(Run {
        offset: tail_offset,
        len: tail_len.into(),
        place: Place::Plain(Address::inline(superblock, node.body_at, tail_len)?),
    })
}

/// The first `len` bytes of a file that starts at `block`.
#[inline]
pub(super) fn flat_run(superblock: &Superblock, block: u64, len: u64) -> Result<Run> {
    Ok(Run {
        offset: 0,
        len,
        place: Place::Plain(Address::unified(superblock.bytes(block)?)),
    })
}

/// The table of a chunk-based file.
pub(super) struct ChunkTable<'a> {
    superblock: &'a Superblock,
    at: u64,
    entry_len: u64,
    format: u16,
    /// The logarithm of a chunk's size: at most 47.
    bits: u16,
    count: u64,
    file_size: u64,
}

impl<'a> ChunkTable<'a> {
    pub(super) fn new(superblock: &'a Superblock, node: &Node, format: u16) -> Result<Self> {
        let entry_len = if format & chunk_format::INDEXES != 0 {
            8
        } else {
            4
        };
        let bits = (format & chunk_format::BITS).plus(superblock.block_bits.into())?;
        Ok(Self {
            superblock,
            at: align(node.body_at, entry_len)?,
            entry_len,
            format,
            bits,
            count: align(node.size, 1 << bits)? >> bits,
            file_size: node.size,
        })
    }

    /// The device id and first block of a chunk, or `None` for a hole.
    #[inline]
    fn entry(
        &self,
        cursor: &mut Cursor<'_, impl Chunk>,
        number: u64,
    ) -> Result<Option<(u16, u64)>> {
        let at = self.at.plus(number.times(self.entry_len)?)?;
        self.parse(cursor.fields(at, self.entry_len as usize)?)
    }

    #[inline(always)]
    fn parse(&self, mut fields: Fields<'_>) -> Result<Option<(u16, u64)>> {
        let (id, block, hole) = if self.format & chunk_format::INDEXES == 0 {
            (0, fields.u32()?.into(), NO_BLOCK_32)
        } else {
            let (high, id, low) = (fields.u16()?, fields.u16()?, fields.u32()?);
            match self.format & chunk_format::WIDE_ADDRESSES {
                0 => (id, low.into(), NO_BLOCK_32),
                _ => (id, join(high, low), NO_BLOCK_48),
            }
        };
        Ok((block != hole).then_some((id, block)))
    }

    /// The bytes of the file in the chunks from `first` up to `end`.
    #[inline]
    fn len(&self, first: u64, end: u64) -> Result<u64> {
        (end << self.bits)
            .min(self.file_size)
            .minus(first << self.bits)
    }

    /// The bytes that are not in holes, in the chunks from `first` up to `end`.
    fn count(&self, cursor: &mut Cursor<'_, impl Chunk>, first: u64, end: u64) -> Result<u64> {
        let (mut holes, mut last_is_hole) = (0u64, false);
        for batch in (first..end).step_by(BATCH as usize) {
            let at = self.at.plus(batch.times(self.entry_len)?)?;
            let len = end.minus(batch)?.min(BATCH).times(self.entry_len)?;
            for entry in (cursor.bytes(at, len as usize)?).chunks_exact(self.entry_len as usize) {
                last_is_hole = self.parse(Fields::little(entry))?.is_none();
                holes = holes.wrapping_add(last_is_hole.into());
            }
        }
        // Only the file's last chunk may be short.
        let end = end.minus(last_is_hole.into())?;
        let holes = holes.minus(last_is_hole.into())?;
        match end.minus(first)? {
            0 => Ok(0),
            _ => self.len(first, end)?.minus(holes << self.bits),
        }
    }

    /// The same for a whole file with a long table, from evenly spaced samples. The first and the
    /// last stand only for themselves, as the ends of a sparse file are unlike the rest.
    fn estimate(&self, cursor: &mut Cursor<'_, impl Chunk>) -> Result<u64> {
        const INNER: u64 = SAMPLES - 2;

        let tail = self.count.minus(SAMPLE_CHUNKS)?;
        let ends =
            (self.count(cursor, 0, SAMPLE_CHUNKS)?).plus(self.count(cursor, tail, self.count)?)?;
        let between = tail.minus(SAMPLE_CHUNKS)?;
        let mut stored = 0u64;
        for sample in 0..INNER {
            let first = (between / INNER).times(sample)?.plus(SAMPLE_CHUNKS)?;
            stored =
                stored.plus(self.count(cursor, first, first.plus(SAMPLE_CHUNKS)?)? >> self.bits)?;
        }
        let chunks = between
            .saturating_mul(stored)
            .div_ceil(INNER * SAMPLE_CHUNKS);
        ends.plus(chunks << self.bits)
    }

    /// The file's bytes that are not in holes. The work is bounded, so for a very long table it is
    /// an estimate.
    #[inline(never)]
    pub(super) fn stored_len(
        &self,
        cursor: &mut Cursor<'_, impl Chunk>,
        devices: &Devices,
    ) -> Result<u64> {
        if self.count <= SAMPLES * SAMPLE_CHUNKS {
            return self.count(cursor, 0, self.count);
        }
        let room = self.superblock.blocks.saturating_add(devices.blocks());
        let room = room.saturating_mul(self.superblock.block_size().into());
        let outcome = self.estimate(cursor).and_then(|len| match len.min(room) {
            len if len == self.file_size => Ok(len),
            _ if self.count.times(self.entry_len)? <= COUNTED_TABLE => {
                self.count(cursor, 0, self.count)
            }
            // tar takes a file with no blocks for one hole, without reading it.
            len => Ok(len.max(1 << self.bits)),
        });
        match outcome {
            // A bad table fails only the reads that need it.
            Err(error) if error.is_permanent() => Ok(self.file_size),
            outcome => outcome,
        }
    }

    /// Lists the runs from the chunk that holds `offset`, and joins chunks that are adjacent.
    #[inline(never)]
    pub(super) fn walk(
        &self,
        cursor: &mut Cursor<'_, impl Chunk>,
        offset: u64,
        sink: &mut dyn Sink<Run>,
    ) -> Result {
        let chunk_blocks = 1 << (self.format & chunk_format::BITS);
        let mut first = offset >> self.bits;
        while first < self.count {
            let start = self.entry(cursor, first)?;
            let mut expected = start;
            let mut end = first.plus(1)?;
            while end < self.count && end % MERGED_CHUNKS != 0 {
                if let Some((_, block)) = &mut expected {
                    *block = block.plus(chunk_blocks)?;
                }
                if self.entry(cursor, end)? != expected {
                    break;
                }
                end = end.plus(1)?;
            }
            let place = match start {
                None => Place::Hole,
                Some((id, block)) => Place::Plain(Address::Device {
                    id,
                    offset: self.superblock.bytes(block)?,
                }),
            };
            let run = Run {
                offset: first << self.bits,
                len: self.len(first, end)?,
                place,
            };
            if sink(&run)? == Flow::Stop {
                break;
            }
            first = end;
        }
        Ok(())
    }
}
