// SPDX-License-Identifier: GPL-2.0

//! The input, as bits, lowest first.

use super::entry::Entry;
use super::{Result, CUT_SHORT};

/// A reader that holds up to 63 bits. Past the end of the input it gives zeros, which
/// [`check`](Self::check) notices.
#[derive(Clone, Copy)]
pub(super) struct Bits<'a> {
    /// The input whose bits are not yet counted.
    pub(super) unread: &'a [u8],
    /// The next bits. Just after a refill all 64 are right, though fewer are counted.
    pub(super) buffer: u64,
    /// The low six bits count those in `buffer`. The rest is junk, which lets a whole entry be
    /// subtracted.
    count: u32,
    /// How many of the counted bits were made up.
    padding: u32,
}

impl<'a> Bits<'a> {
    pub(super) fn new(input: &'a [u8]) -> Self {
        Self {
            unread: input,
            buffer: 0,
            count: 0,
            padding: 0,
        }
    }

    /// Tops up to at least 56 bits with no branch, or gives `None` near the end of the input.
    #[inline(always)]
    pub(super) fn try_refill(&mut self) -> Option<()> {
        let word = self.unread.first_chunk()?;
        self.buffer |= u64::from_le_bytes(*word).wrapping_shl(self.count);
        let whole_bytes = ((!self.count >> 3) & 7) as usize;
        self.unread = self.unread.get(whole_bytes..).unwrap_or_default();
        self.count |= 56;
        Some(())
    }

    /// Tops up to at least 56 bits.
    #[inline(always)]
    pub(super) fn refill(&mut self) {
        if self.try_refill().is_some() {
            return;
        }
        while self.count & 63 < 56 {
            if let Some((&byte, rest)) = self.unread.split_first() {
                self.buffer |= u64::from(byte).wrapping_shl(self.count);
                self.unread = rest;
            } else {
                self.padding = self.padding.saturating_add(8);
            }
            self.count = self.count.wrapping_add(8);
        }
    }

    /// Drops as many bits as the low six of `len` say.
    #[inline(always)]
    pub(super) fn skip(&mut self, len: u32) {
        self.buffer = self.buffer.wrapping_shr(len);
        self.count = self.count.wrapping_sub(len);
    }

    /// Takes as many bits as the low six of `len` say, up to 31.
    #[inline(always)]
    pub(super) fn take(&mut self, len: u32) -> u32 {
        let taken = self.buffer as u32 & !u32::MAX.wrapping_shl(len);
        self.skip(len);
        taken
    }

    /// Takes an entry's codeword and extra bits, and gives the number that they stand for.
    #[inline(always)]
    pub(super) fn take_number(&mut self, entry: Entry) -> u32 {
        let extra = self.take(entry.width()).wrapping_shr(entry.codeword_len());
        entry.value().wrapping_add(extra)
    }

    /// Fails if more bits have been taken than the input has.
    #[inline(always)]
    pub(super) fn check(&self) -> Result {
        if self.padding > self.count & 63 {
            return Err(CUT_SHORT);
        }
        Ok(())
    }

    /// What is left of `input`, which ends where this reader's does, after the current byte.
    pub(super) fn rest(&self, input: &'a [u8]) -> Result<&'a [u8]> {
        let held = (self.count & 63).checked_sub(self.padding);
        let left = (held.ok_or(CUT_SHORT)? as usize / 8).saturating_add(self.unread.len());
        input.get(input.len().wrapping_sub(left)..).ok_or(CUT_SHORT)
    }
}
