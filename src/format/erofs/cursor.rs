// SPDX-License-Identifier: GPL-2.0

//! Records from a device or from a file's content, parsed in place.

use core::ops::Deref;

use crate::codec::copy_prefix;
use crate::env::Buffer;
use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Result};

/// What a [`Source`](crate::format::Source) lends.
pub(super) trait Chunk: Deref<Target = [u8]> {}
impl<C: Deref<Target = [u8]>> Chunk for C {}

/// Some adjacent bytes of a [`Space`].
pub(super) enum Piece<C> {
    /// The chunk's bytes past `limit` belong to something else.
    Lent { chunk: C, limit: usize },
    /// The start of a hole that has `limit` bytes left.
    Zeros { limit: usize },
    /// The bytes from `skip` on.
    Owned { bytes: Buffer<u8>, skip: usize },
}

impl<C: Chunk> Piece<C> {
    #[inline]
    fn bytes(&self) -> &[u8] {
        const ZEROS: &[u8] = &[0; 256];
        match self {
            Self::Lent { chunk, limit } => chunk.get(..*limit).unwrap_or(chunk),
            Self::Zeros { limit } => ZEROS.get(..*limit).unwrap_or(ZEROS),
            Self::Owned { bytes, skip } => bytes.get(*skip..).unwrap_or_default(),
        }
    }
}

/// A range of addresses: gives at least one byte from an offset on, or fails.
pub(super) type Space<'a, C> = &'a dyn Fn(u64) -> Result<Piece<C>>;

/// Reads a [`Space`], and keeps the last piece for the next read.
pub(super) struct Cursor<'a, C> {
    space: Space<'a, C>,
    piece: Piece<C>,
    piece_at: u64,
    /// A copy of the last record that lay in several pieces.
    joined: Buffer<u8>,
}

impl<'a, C: Chunk> Cursor<'a, C> {
    #[inline]
    pub(super) fn new(space: Space<'a, C>) -> Self {
        Self {
            space,
            piece: Piece::Zeros { limit: 0 },
            piece_at: 0,
            joined: Buffer::default(),
        }
    }

    /// The bytes from `at` on that are already here.
    #[inline]
    fn held(&self, at: u64) -> &[u8] {
        let within = at.checked_sub(self.piece_at);
        let rest =
            within.and_then(|within| self.piece.bytes().get(usize::try_from(within).ok()?..));
        rest.unwrap_or_default()
    }

    #[inline]
    fn seek(&mut self, at: u64) -> Result {
        if self.held(at).is_empty() {
            self.piece = (self.space)(at)?;
            self.piece_at = at;
        }
        Ok(())
    }

    /// The `len` bytes at `at`. `len` is at most a block.
    #[inline]
    pub(super) fn bytes(&mut self, at: u64, len: usize) -> Result<&[u8]> {
        if self.held(at).len() < len {
            return self.fetch(at, len);
        }
        self.held(at).get(..len).ok_or(Error::Truncated)
    }

    /// The same, to be parsed.
    #[inline]
    pub(super) fn fields(&mut self, at: u64, len: usize) -> Result<Fields<'_>> {
        self.bytes(at, len).map(Fields::little)
    }

    #[inline(never)]
    fn fetch(&mut self, at: u64, len: usize) -> Result<&[u8]> {
        self.seek(at)?;
        if self.held(at).len() >= len {
            return self.held(at).get(..len).ok_or(Error::Truncated);
        }
        let mut joined = core::mem::take(&mut self.joined);
        if joined.len() < len {
            joined = Buffer::new(len).ok_or(Error::NoMemory)?;
        }
        self.read(at, joined.get_mut(..len).ok_or(Error::Truncated)?)?;
        self.joined = joined;
        self.joined.get(..len).ok_or(Error::Truncated)
    }

    /// Fills `buffer` with the bytes at `at`.
    pub(super) fn read(&mut self, mut at: u64, mut buffer: &mut [u8]) -> Result {
        while !buffer.is_empty() {
            self.seek(at)?;
            let len = copy_prefix(buffer, self.held(at));
            at = at.plus(len as u64)?;
            buffer = buffer.get_mut(len..).unwrap_or_default();
        }
        Ok(())
    }
}

/// Rounds an offset from the image up to a multiple of `alignment`, a power of two.
#[inline]
pub(super) fn align(offset: u64, alignment: u64) -> Result<u64> {
    let mask = alignment.minus(1)?;
    Ok(offset.plus(mask)? & !mask)
}
