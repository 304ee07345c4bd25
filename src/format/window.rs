// SPDX-License-Identifier: GPL-2.0

//! Records of the main device, parsed where they lie in the cache.

use super::fields::{Checked, Endian, Fields};
use super::{Error, Location, Result, Source};
use crate::env::Buffer;

/// Enough for any directory entry, so that a listing allocates once at the most.
const SMALLEST_COPY: usize = 272;

/// Keeps the last chunk, so that neighbouring records cost one cache lookup between them.
pub struct Window<'a, S: Source> {
    source: &'a S,
    chunk: Option<S::Chunk>,
    start: u64,
    /// Holds a record that straddles chunks.
    copy: Buffer<u8>,
}

impl<'a, S: Source> Window<'a, S> {
    /// Reads nothing yet.
    #[inline]
    pub fn new(source: &'a S) -> Self {
        Self {
            source,
            chunk: None,
            start: 0,
            copy: Buffer::default(),
        }
    }

    /// The `len` bytes at `offset`. The caller bounds `len`.
    #[inline]
    pub fn bytes(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        if self.held(offset, len).is_none() {
            return self.fetch(offset, len);
        }
        self.held(offset, len).ok_or(Error::Truncated)
    }

    /// The `u32` at `offset`.
    #[inline]
    pub fn u32(&mut self, offset: u64, endian: Endian) -> Result<u32> {
        Fields::new(self.bytes(offset, 4)?, endian).u32()
    }

    #[inline]
    fn held(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let within = usize::try_from(offset.checked_sub(self.start)?).ok()?;
        self.chunk.as_deref()?.get(within..)?.get(..len)
    }

    #[inline(never)]
    fn fetch(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let at = Location::main(offset);
        let chunk = self.chunk.insert(self.source.stored(at)?);
        self.start = offset;
        if let Some(record) = chunk.get(..len) {
            return Ok(record);
        }
        if self.copy.len() < len {
            self.copy = Buffer::new(len.max(SMALLEST_COPY)).ok_or(Error::NoMemory)?;
        }
        let record = self.copy.get_mut(..len).ok_or(Error::NoMemory)?;
        let (head, tail) = record
            .split_at_mut_checked(chunk.len())
            .ok_or(Error::Truncated)?;
        head.copy_from_slice(chunk);
        self.source.read(at.advance(chunk.len().narrow()?)?, tail)?;
        Ok(record)
    }
}
