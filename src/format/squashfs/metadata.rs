// SPDX-License-Identifier: GPL-2.0

//! Metadata is a stream of records, cut into blocks of 8 KiB that are compressed one by one.

use core::mem::size_of;

use super::position::{Position, BLOCK_LEN, OUTSIDE};
use super::records::{Version, CHECK_BYTES};
use super::state::Squashfs;
use crate::codec::copy_prefix;
use crate::format::fields::{Checked, Fields};
use crate::format::{Data, Error, Location, Result, Source, Unit};

/// How a metadata block is stored.
#[derive(Clone, Copy)]
pub struct Block {
    pub start: u64,
    pub stored_len: u32,
    pub compressed: bool,
}

impl Block {
    /// Where the next block's header is.
    #[inline]
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.stored_len.into())
    }
}

impl Squashfs {
    /// A cursor that stays within the inode table.
    pub(super) fn inode_cursor<'a, S: Source>(
        &'a self,
        source: &'a S,
        at: Position,
    ) -> Cursor<'a, S> {
        Cursor::new(self, source, at, self.superblock.directory_table)
    }

    /// A cursor for any other metadata.
    pub(super) fn cursor<'a, S: Source>(&'a self, source: &'a S, at: Position) -> Cursor<'a, S> {
        Cursor::new(self, source, at, self.superblock.bytes_used)
    }

    /// Reads the header at `at`, of a block that must end by `limit`.
    pub(super) fn block(&self, source: &impl Source, at: u64, limit: u64) -> Result<Block> {
        const UNCOMPRESSED: u16 = 1 << 15;

        let superblock = &self.superblock;
        let has_check_byte =
            superblock.flags & CHECK_BYTES != 0 && superblock.version != Version::V4;
        let start = at.plus(if has_check_byte { 3 } else { 2 })?;
        if start >= limit {
            return Err(OUTSIDE);
        }
        let known = self.headers.get(at);
        let bytes = known.map_or_else(|| source.read_array(at), Ok)?;
        let header = Fields::new(&bytes, self.length_order).u16()?;
        let block = Block {
            start,
            stored_len: (header & !UNCOMPRESSED).into(),
            compressed: header & UNCOMPRESSED == 0,
        };
        if !(1..=BLOCK_LEN).contains(&block.stored_len) || block.end() > limit {
            return Err(Error::Corrupt("metadata block has an invalid length"));
        }
        if known.is_none() {
            self.headers.insert(at, bytes);
        }
        Ok(block)
    }

    #[inline]
    pub(super) fn block_unit(&self, block: &Block) -> Unit {
        self.compression
            .shared_unit(block.start, block.stored_len, BLOCK_LEN)
    }
}

/// Reads metadata in order, from block to block. It fetches nothing until bytes are wanted.
pub struct Cursor<'a, S: Source> {
    image: &'a Squashfs,
    source: &'a S,
    limit: u64,
    /// The image offset of the current block's header.
    header: u64,
    /// The current block and its decoded length, once they have been read.
    block: Option<(Block, u32)>,
    /// The offset in the current block.
    offset: u32,
    chunk: Option<S::Chunk>,
    /// The part of the block that `chunk` holds. `offset` is within it, or at its end.
    chunk_start: u32,
    chunk_end: u32,
}

macro_rules! integers {
    ($($type:ident)*) => {$(
        #[inline]
        pub fn $type(&mut self) -> Result<$type> {
            let bytes: [u8; size_of::<$type>()] = self.array()?;
            Fields::new(&bytes, self.image.superblock.endian).$type()
        }
    )*};
}

impl<'a, S: Source> Cursor<'a, S> {
    /// A cursor at `at`, in a table that ends by `limit`.
    #[inline]
    pub fn new(image: &'a Squashfs, source: &'a S, at: Position, limit: u64) -> Self {
        Self {
            image,
            source,
            limit,
            header: at.block(),
            block: None,
            offset: at.offset(),
            chunk: None,
            chunk_start: at.offset(),
            chunk_end: at.offset(),
        }
    }

    /// Moves to `at`, keeping what has been fetched if it is of use there.
    pub fn seek(&mut self, at: Position) {
        if at.block() != self.header || !(self.chunk_start..self.chunk_end).contains(&at.offset()) {
            *self = Self::new(self.image, self.source, at, self.limit);
        }
        self.offset = at.offset();
    }

    #[inline]
    pub fn position(&self) -> Position {
        match self.block {
            Some((block, len)) if self.offset == len => Position(block.end() << 16),
            _ => Position((self.header << 16) | u64::from(self.offset)),
        }
    }

    /// Replaces a chunk that is used up with one that is not.
    #[inline(never)]
    fn fetch(&mut self) -> Result {
        let block = match self.block {
            Some((block, len)) if self.offset < len => block,
            _ => {
                self.seek(self.position());
                self.image.block(self.source, self.header, self.limit)?
            }
        };
        let (chunk, len) = if block.compressed {
            let unit = self.image.block_unit(&block);
            self.source.decoded(&unit, self.offset)?
        } else if self.offset < block.stored_len {
            let at = Location::main(block.start).advance(self.offset.into())?;
            (self.source.stored(at)?, block.stored_len)
        } else {
            return Err(OUTSIDE);
        };
        self.chunk_start = self.offset;
        self.chunk_end = len.min(self.offset.plus(chunk.len().min(len as usize) as u32)?);
        self.chunk = Some(chunk);
        self.block = Some((block, len));
        Ok(())
    }

    /// How many bytes are at hand, which is never 0.
    #[inline]
    pub fn available(&mut self) -> Result<usize> {
        if self.offset == self.chunk_end {
            self.fetch()?;
        }
        Ok(self.chunk_end.wrapping_sub(self.offset) as usize)
    }

    /// The bytes that are [`available`](Self::available), up to `most`, without moving past them.
    #[inline]
    pub fn peek(&mut self, most: u64) -> Result<&[u8]> {
        let len = most.min(self.available()? as u64);
        let start = self.offset.wrapping_sub(self.chunk_start) as usize;
        let chunk = self.chunk.as_deref().ok_or(OUTSIDE)?;
        chunk
            .get(start..start.wrapping_add(len as usize))
            .ok_or(OUTSIDE)
    }

    /// The next `len` bytes, which are [`available`](Self::available).
    #[inline]
    pub fn consume(&mut self, len: usize) -> Result<&[u8]> {
        let start = self.offset.wrapping_sub(self.chunk_start) as usize;
        self.offset = self.offset.wrapping_add(len as u32);
        let chunk = self.chunk.as_deref().ok_or(OUTSIDE)?;
        chunk.get(start..start.wrapping_add(len)).ok_or(OUTSIDE)
    }

    /// The next `len` bytes: in place if they are in one chunk, else gathered in `spill`.
    #[inline]
    pub fn take<'b>(&'b mut self, len: usize, spill: &'b mut [u8]) -> Result<&'b [u8]> {
        if len <= self.available()? {
            return self.consume(len);
        }
        let spill = spill.get_mut(..len).ok_or(OUTSIDE)?;
        self.read(spill)?;
        Ok(spill)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        if N <= self.available()? {
            return Fields::little(self.consume(N)?).array();
        }
        let mut bytes = [0; N];
        self.read(&mut bytes)?;
        Ok(bytes)
    }

    integers!(u16 u32 u64);

    #[inline(never)]
    pub fn read(&mut self, mut buffer: &mut [u8]) -> Result {
        while !buffer.is_empty() {
            let len = self.available()?.min(buffer.len());
            copy_prefix(buffer, self.consume(len)?);
            buffer = buffer.get_mut(len..).ok_or(OUTSIDE)?;
        }
        Ok(())
    }

    pub fn skip(&mut self, mut len: u64) -> Result {
        while len != 0 {
            let step = len.min(self.available()? as u64);
            self.consume(step as usize)?;
            len = len.minus(step)?;
        }
        Ok(())
    }

    /// The decoded length of the block that the next byte is in.
    pub fn block_len(&mut self) -> Result<u32> {
        self.available()?;
        Ok(self.block.ok_or(OUTSIDE)?.1)
    }

    /// The rest of the current block, as file data, and its length.
    pub fn rest_of_block(&mut self) -> Result<(Data, u32)> {
        self.available()?;
        let (block, len) = self.block.ok_or(OUTSIDE)?;
        let skip = self.offset;
        self.seek(Position(block.end() << 16));
        let data = if block.compressed {
            let unit = self.image.block_unit(&block);
            Data::Encoded { unit, skip }
        } else {
            Data::Inline(Location::main(block.start).advance(skip.into())?)
        };
        Ok((data, len.minus(skip)?))
    }
}
