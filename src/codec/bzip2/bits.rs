// SPDX-License-Identifier: GPL-2.0

//! Bits, most significant first.

use crate::error::{Error, Result};

pub(super) struct Bits<'a> {
    input: &'a [u8],
    /// The next bits, at the top. The rest is zero.
    held: u64,
    count: u32,
}

impl<'a> Bits<'a> {
    pub(super) fn new(input: &'a [u8]) -> Self {
        Self {
            input,
            held: 0,
            count: 0,
        }
    }

    /// The next `count` bits, from 1 to 32, with zeros for those past the end.
    #[inline]
    pub(super) fn peek(&mut self, count: u32) -> u32 {
        if self.count < count {
            while let (0..=56, [byte, rest @ ..]) = (self.count, self.input) {
                self.held |= (u64::from(*byte) << 56).wrapping_shr(self.count);
                self.count = self.count.wrapping_add(8);
                self.input = rest;
            }
        }
        self.held.wrapping_shr(u64::BITS.wrapping_sub(count)) as u32
    }

    /// Passes over bits that were peeked at.
    #[inline]
    pub(super) fn consume(&mut self, count: u32) -> Result {
        let left = self.count.checked_sub(count);
        self.count = left.ok_or(Error::Corrupt("bzip2 stream is cut short"))?;
        self.held = self.held.wrapping_shl(count);
        Ok(())
    }

    #[inline]
    pub(super) fn take(&mut self, count: u32) -> Result<u32> {
        let value = self.peek(count);
        self.consume(count)?;
        Ok(value)
    }

    #[inline]
    pub(super) fn flag(&mut self) -> Result<bool> {
        Ok(self.take(1)? != 0)
    }
}
