// SPDX-License-Identifier: GPL-2.0

//! The extents of files and symlinks.

use super::checkpoints::{Checkpoints, Mark};
use super::legacy::v1;
use super::metadata::Cursor;
use super::position::Position;
use super::records::{BlockSize, File, Version, ABSENT};
use super::state::Squashfs;
use crate::format::fields::{Checked, Fields};
use crate::format::{Data, Error, Extent, Flow, Length, Location, Result, Sink, Source, Unit};

/// Checkpoints in a block list are at least `1 << SPACING_LOG` blocks apart.
const SPACING_LOG: u32 = 7;

impl Squashfs {
    /// How many entries a file's block list has.
    #[inline]
    pub(super) fn block_count(&self, file: &File) -> u64 {
        match file.fragment {
            ABSENT => self.superblock.blocks_for(file.size),
            _ => file.size >> self.superblock.block_log,
        }
    }

    /// Reads an entry of a block list.
    #[inline]
    pub(super) fn next_size(&self, list: &mut Cursor<'_, impl Source>) -> Result<BlockSize> {
        match self.superblock.version {
            Version::V1 => list.u16().map(v1::block_size),
            _ => list.u32().map(BlockSize),
        }
    }

    /// Bytes in a file's block list.
    pub(super) fn list_len(&self, file: &File) -> Result<u64> {
        self.block_count(file).times(match self.superblock.version {
            Version::V1 => 2,
            _ => 4,
        })
    }

    pub(super) fn map_file(
        &self,
        source: &impl Source,
        file: &File,
        checkpoints: &Checkpoints,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        let block_log = self.superblock.block_log;
        let (first, blocks) = (offset >> block_log, self.block_count(file));
        if first < blocks {
            let mut list = self.inode_cursor(source, file.list);
            let mut start = self.seek_block(&mut list, file, checkpoints, first)?;
            for block in first..blocks {
                let offset = block << block_log;
                let len = file.size.minus(offset)?.min(1 << block_log);
                let data = self.block_data(&mut start, self.next_size(&mut list)?, len as u32)?;
                if sink(&Extent { offset, len, data })? == Flow::Stop {
                    return Ok(());
                }
            }
        }
        let offset = blocks << block_log;
        if let len @ 1.. = file.size.saturating_sub(offset) {
            let data = self.tail_data(source, file, len as u32)?;
            sink(&Extent { offset, len, data })?;
        }
        Ok(())
    }

    /// Moves `list` from its start to the entry of block `goal`. Returns where that is stored.
    fn seek_block(
        &self,
        list: &mut Cursor<'_, impl Source>,
        file: &File,
        checkpoints: &Checkpoints,
        goal: u64,
    ) -> Result<u64> {
        let trail = checkpoints.trail(self.block_count(file), SPACING_LOG, goal);
        let (mut item, mut total) = (0, file.start);
        if let Some(mark) = trail.get(trail.known()) {
            list.seek(mark.at);
            (item, total) = (mark.item, mark.total);
        }
        while item < goal {
            let stop = trail.stop_after(item).min(goal);
            total = total.plus(self.sum_sizes(list, stop.minus(item)?)?)?;
            item = stop;
            let at = list.position();
            trail.pass(Mark { item, at, total });
        }
        Ok(total)
    }

    /// How many bytes the next `blocks` blocks of `list` take in the image.
    fn sum_sizes(&self, list: &mut Cursor<'_, impl Source>, blocks: u64) -> Result<u64> {
        let (endian, block_size) = (self.superblock.endian, self.superblock.block_size);
        if self.superblock.version == Version::V1 {
            return (0..blocks).try_fold(0, |sum: u64, _| {
                sum.plus(self.next_size(list)?.stored_len(block_size)?.into())
            });
        }
        let (mut left, mut sum) = (blocks.times(4)?, 0u64);
        let mut spill = [0; 4];
        while left != 0 {
            let len = left.min((list.available()? & !3).max(4) as u64);
            for entry in list.take(len as usize, &mut spill)?.chunks_exact(4) {
                let size = BlockSize(Fields::new(entry, endian).u32()?);
                // No more than the file's size, which fits.
                sum = sum.wrapping_add(size.stored_len(block_size)?.into());
            }
            left = left.minus(len)?;
        }
        Ok(sum)
    }

    /// The block of `len` bytes that is stored at `next`, which moves past it.
    #[inline]
    fn block_data(&self, next: &mut u64, size: BlockSize, len: u32) -> Result<Data> {
        let start = *next;
        let stored_len = size.stored_len(self.superblock.block_size)?;
        if stored_len == 0 {
            return Ok(Data::Hole);
        }
        self.superblock.check_range(start, stored_len)?;
        *next = start.plus(stored_len.into())?;
        if size.is_compressed() {
            let unit = (self.compression).unit(start, stored_len, Length::Exactly(len));
            Ok(Data::Encoded { unit, skip: 0 })
        } else if stored_len == len {
            Ok(Data::Plain(Location::main(start)))
        } else {
            Err(Error::Corrupt("stored block has the wrong length"))
        }
    }

    fn tail_data(&self, source: &impl Source, file: &File, len: u32) -> Result<Data> {
        let fragment = self.fragment(source, file.fragment)?;
        let skip = file.fragment_offset;
        let capacity = if fragment.compressed {
            self.superblock.block_size
        } else {
            fragment.stored_len
        };
        if skip.saturating_add(len) > capacity {
            return Err(Error::Corrupt("tail reaches outside its fragment"));
        }
        Ok(if fragment.compressed {
            let unit =
                (self.compression).shared_unit(fragment.start, fragment.stored_len, capacity);
            Data::Encoded { unit, skip }
        } else {
            Data::Inline(Location::main(fragment.start).advance(skip.into())?)
        })
    }

    /// Lists the compressed fragments after fragment `index`, up to the first that is not.
    pub(super) fn fragments_after(
        &self,
        source: &impl Source,
        index: u32,
        sink: &mut dyn Sink<Unit>,
    ) -> Result {
        let block_size = self.superblock.block_size;
        for index in index.saturating_add(1)..self.superblock.fragments {
            let fragment = self.fragment(source, index)?;
            let unit =
                (self.compression).shared_unit(fragment.start, fragment.stored_len, block_size);
            if !fragment.compressed || sink(&unit)? == Flow::Stop {
                break;
            }
        }
        Ok(())
    }

    /// A target has one extent in each metadata block that it touches.
    pub(super) fn map_symlink(
        &self,
        source: &impl Source,
        target: Position,
        size: u32,
        from: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        let mut cursor = self.inode_cursor(source, target);
        let mut offset = 0;
        while offset < size {
            let (data, len) = cursor.rest_of_block()?;
            let len = len.min(size.minus(offset)?);
            let extent = Extent {
                offset: offset.into(),
                len: len.into(),
                data,
            };
            if extent.end() > from && sink(&extent)? == Flow::Stop {
                break;
            }
            offset = offset.plus(len)?;
        }
        Ok(())
    }
}
