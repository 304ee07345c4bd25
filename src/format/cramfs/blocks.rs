// SPDX-License-Identifier: GPL-2.0

//! A file's block pointers.

use super::layout::{Content, POINTER_DIRECT, POINTER_LEN, POINTER_UNCOMPRESSED};
use super::method::Method;
use crate::format::fields::{Checked, Endian, Fields};
use crate::format::window::Window;
use crate::format::{Data, Error, Extent, Location, Result, Source};

const ADDRESS: u32 = !(POINTER_DIRECT | POINTER_UNCOMPRESSED);

/// The table of one file, read with a given block size.
pub(super) struct Table<'a, S: Source> {
    source: &'a S,
    window: Window<'a, S>,
    endian: Endian,
    file: Content,
    block_size: u32,
    /// How many blocks the file has.
    pub(super) count: u32,
}

/// The stored bytes of a block. A hole has none.
pub(super) struct Block {
    pub(super) start: u32,
    pub(super) len: u32,
    pub(super) compressed: bool,
    pub(super) direct: bool,
}

impl<'a, S: Source> Table<'a, S> {
    /// `block_size` is a power of two.
    pub(super) fn new(source: &'a S, endian: Endian, file: Content, block_size: u32) -> Self {
        Self {
            source,
            window: Window::new(source),
            endian,
            file,
            block_size,
            count: file
                .size
                .saturating_add(block_size.wrapping_sub(1))
                .wrapping_shr(block_size.trailing_zeros()),
        }
    }

    /// The bytes of the file that are not in holes.
    pub(super) fn data_len(&mut self) -> Result<u32> {
        (0..self.count).try_fold(0, |len: u32, index| match self.block(index)?.len {
            0 => Ok(len),
            _ => len.plus(self.decoded_len(index)?),
        })
    }

    /// Whether a block is a hole, or has a plain pointer and is as long as what it decodes to.
    pub(super) fn may_be_stored(&mut self, index: u32) -> Result<bool> {
        let block = self.block(index)?;
        let is_plain = block.compressed && !block.direct;
        Ok(block.len == 0 || (is_plain && block.len == self.decoded_len(index)?))
    }

    pub(super) fn extent(&mut self, index: u32, method: Method) -> Result<Extent> {
        let block = self.block(index)?;
        let len = self.decoded_len(index)?;
        let start = Location::main(block.start.into());
        let data = if block.len == 0 {
            Data::Hole
        } else if !block.compressed || (method == Method::Stored && block.len == len) {
            Data::Plain(start)
        } else {
            let unit = method.unit(start, block.len, len);
            Data::Encoded { unit, skip: 0 }
        };
        Ok(Extent {
            offset: index.times(self.block_size)?.into(),
            len: len.into(),
            data,
        })
    }

    #[inline]
    pub(super) fn block(&mut self, index: u32) -> Result<Block> {
        let pointer = self.pointer(index)?;
        if pointer & POINTER_DIRECT != 0 {
            return self.direct_block(index, pointer);
        }
        let start = self.end_of_previous(index)?;
        let len = (pointer & ADDRESS).checked_sub(start);
        let len = len.ok_or(Error::Corrupt("block pointers go backwards"))?;
        let compressed = pointer & POINTER_UNCOMPRESSED == 0;
        if len > self.block_size.times(2)? {
            return Err(Error::Corrupt("block is too long"));
        }
        if !compressed && len != 0 && !(self.decoded_len(index)?..=self.block_size).contains(&len) {
            return Err(Error::Corrupt("uncompressed block has the wrong length"));
        }
        Ok(Block {
            start,
            len,
            compressed,
            direct: false,
        })
    }

    fn direct_block(&self, index: u32, pointer: u32) -> Result<Block> {
        let mut start = (pointer & ADDRESS) << 2;
        let compressed = pointer & POINTER_UNCOMPRESSED == 0;
        let len = if compressed {
            let prefix: [u8; 2] = self.source.read_array(start.into())?;
            start = start.plus(2)?;
            Fields::new(&prefix, self.endian).u16()?.into()
        } else {
            self.decoded_len(index)?
        };
        Ok(Block {
            start,
            len,
            compressed,
            direct: true,
        })
    }

    /// The first block follows the table, and any other follows the block before it.
    #[inline]
    fn end_of_previous(&mut self, index: u32) -> Result<u32> {
        let Some(previous) = index.checked_sub(1) else {
            return self.pointer_offset(self.count);
        };
        let pointer = self.pointer(previous)?;
        if pointer & POINTER_DIRECT == 0 {
            return Ok(pointer & ADDRESS);
        }
        let block = self.direct_block(previous, pointer)?;
        block.start.plus(block.len)
    }

    #[inline]
    fn pointer(&mut self, index: u32) -> Result<u32> {
        let at = self.pointer_offset(index)?;
        self.window.u32(at.into(), self.endian)
    }

    #[inline]
    fn pointer_offset(&self, index: u32) -> Result<u32> {
        self.file.offset.plus(index.times(POINTER_LEN)?)
    }

    #[inline]
    fn decoded_len(&self, index: u32) -> Result<u32> {
        let left = self.file.size.minus(index.times(self.block_size)?)?;
        Ok(left.min(self.block_size))
    }
}
