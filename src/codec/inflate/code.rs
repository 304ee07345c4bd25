// SPDX-License-Identifier: GPL-2.0

//! A canonical Huffman code and its lookup table.
//!
//! A 4 KiB unit has only a few symbols for each one of its alphabets, so building must be cheap.
//! Symbols are filed by codeword length as they arrive, which saves counting and sorting them, and
//! the rare codewords that are too long for the table are found in that file, not in subtables.

use super::entry::Entry;
use super::{Error, Result};

/// Codewords have 1 to 15 bits; 0 marks an unused symbol.
const LENS: usize = 16;

const LITERAL_SLOTS: usize = 1 << 11;
const DISTANCE_SLOTS: usize = 1 << 8;
const LENGTH_SLOTS: usize = 1 << 7;

pub(super) type LiteralCode<'a> = Code<'a, LITERAL_SLOTS, 288>;
pub(super) type DistanceCode<'a> = Code<'a, DISTANCE_SLOTS, 32>;
pub(super) type LengthCode<'a> = Code<'a, LENGTH_SLOTS, 19>;

pub(super) const TABLES_WORDS: usize = LiteralCode::WORDS + DistanceCode::WORDS + LengthCode::WORDS;

/// The memory of all three codes. It is too large to pass through the stack as a struct.
pub(super) type Tables = [u32; TABLES_WORDS];

pub(super) const BAD_CODE: Error = Error::Corrupt("invalid Huffman code in deflate data");

/// Each index with its bits in the opposite order: codewords are sent highest bit first.
#[allow(clippy::indexing_slicing)]
static REVERSED: [u16; LITERAL_SLOTS] = {
    let mut reversed = [0; LITERAL_SLOTS];
    let mut index = 0;
    while index < LITERAL_SLOTS {
        reversed[index] = (index as u16).reverse_bits() >> (16 - LITERAL_SLOTS.ilog2());
        index += 1;
    }
    reversed
};

/// Divides `tables`. Once this is inlined, all parts are at fixed offsets from one register.
#[inline(always)]
pub(super) fn codes(
    tables: &mut Tables,
) -> Result<(LiteralCode<'_>, DistanceCode<'_>, LengthCode<'_>)> {
    let (literals, rest) = Code::carve(tables).ok_or(BAD_CODE)?;
    let (distances, rest) = Code::carve(rest).ok_or(BAD_CODE)?;
    let (lengths, _) = Code::carve(rest).ok_or(BAD_CODE)?;
    Ok((literals, distances, lengths))
}

/// A code for up to `SYMBOLS` symbols, whose table has `SLOTS` entries.
pub(super) struct Code<'a, const SLOTS: usize, const SYMBOLS: usize> {
    /// The entry for each value of the next bits of input.
    table: &'a mut [u32; SLOTS],
    /// How many codewords have each length.
    counts: &'a mut [u32; LENS],
    /// The first codeword of each length.
    firsts: &'a mut [u32; LENS],
    /// For each length, a row of `SYMBOLS` entries in the order of their codewords.
    rows: &'a mut [u32],
}

impl<'a, const SLOTS: usize, const SYMBOLS: usize> Code<'a, SLOTS, SYMBOLS> {
    const WORDS: usize = SLOTS + LENS * (2 + SYMBOLS);
    const ROWS: usize = LENS * SYMBOLS;
    const BITS: usize = SLOTS.ilog2() as usize;
    const LONG: usize = Self::BITS + 1;
    const MASK: usize = SLOTS - 1;

    /// A code at the start of `tables`, and what is left.
    #[inline(always)]
    fn carve(tables: &'a mut [u32]) -> Option<(Self, &'a mut [u32])> {
        let (table, rest) = tables.split_first_chunk_mut()?;
        let (counts, rest) = rest.split_first_chunk_mut()?;
        let (firsts, rest) = rest.split_first_chunk_mut()?;
        let (rows, rest) = rest.split_at_mut_checked(Self::ROWS)?;
        let code = Self {
            table,
            counts,
            firsts,
            rows,
        };
        Some((code, rest))
    }

    /// Forgets all symbols.
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        *self.counts = [0; LENS];
    }

    /// Gives the alphabet's next symbol a codeword of `len` bits.
    #[inline(always)]
    pub(super) fn add(&mut self, symbol: Entry, len: u32) {
        let row = len as usize % LENS;
        let Some(count) = self.counts.get_mut(row) else {
            return;
        };
        let index = row.wrapping_mul(SYMBOLS).wrapping_add(*count as usize);
        *count = count.wrapping_add(1);
        if let Some(slot) = self.rows.get_mut(index) {
            *slot = symbol.with_codeword(len).0;
        }
    }

    /// Fills the table, and returns whether every string of bits starts with a codeword. Only a
    /// code with no codeword, or a single one of one bit, may fall short of that.
    #[inline(always)]
    pub(super) fn build(&mut self) -> Result<bool> {
        let (mut next, mut symbols) = (0u32, 0u32);
        let ([_, firsts @ ..], [_, counts @ ..]) = (&mut *self.firsts, &*self.counts);
        for (first, &count) in firsts.iter_mut().zip(counts) {
            *first = next;
            next = next.wrapping_add(count) << 1;
            symbols = symbols.wrapping_add(count);
        }
        let complete = next == 1 << LENS;
        let [_, one_bit, ..] = *self.counts;
        if !complete && (symbols != one_bit || symbols > 1) {
            return Err(BAD_CODE);
        }
        self.fill_table().ok_or(BAD_CODE)?;
        Ok(complete)
    }

    /// A table for codewords of up to `len` bits is two copies of the one for `len - 1`, plus the
    /// codewords of `len` bits. So each codeword is stored once, and the rest is bulk copying.
    #[inline(always)]
    fn fill_table(&mut self) -> Option<()> {
        *self.table.first_mut()? = Entry::UNKNOWN.0;
        for len in 1..Self::LONG {
            match 1 << len >> 1 {
                half @ ..16 => double::<1>(self.table, half)?,
                half => double::<16>(self.table, half)?,
            }
            let (first, count) = (*self.firsts.get(len)?, *self.counts.get(len)?);
            let row = self.rows.get(len.wrapping_mul(SYMBOLS)..)?;
            let step = LITERAL_SLOTS >> len;
            let mut codeword = (first as usize).wrapping_mul(step);
            for &entry in row.get(..count as usize)? {
                let slot = usize::from(*REVERSED.get(codeword % LITERAL_SLOTS)?);
                *self.table.get_mut(slot & Self::MASK)? = entry;
                codeword = codeword.wrapping_add(step);
            }
        }
        Some(())
    }

    /// The table's entry for the codeword at the start of `bits`.
    #[inline(always)]
    pub(super) fn peek(&self, bits: u64) -> Entry {
        let slot = self.table.get(bits as usize & Self::MASK);
        slot.map_or(Entry::UNKNOWN, |&entry| Entry(entry))
    }

    /// The entry for a codeword of which [`peek`](Self::peek) gave the special `entry`.
    #[inline(always)]
    pub(super) fn resolve(&self, entry: Entry, bits: u64) -> Entry {
        if entry.0 != Entry::UNKNOWN.0 {
            return entry;
        }
        self.find_long(bits).map_or(Entry::UNKNOWN, Entry)
    }

    #[inline(always)]
    fn find_long(&self, bits: u64) -> Option<u32> {
        let reversed = *REVERSED.get(bits as usize & Self::MASK)?;
        let mut codeword = u32::from(reversed) >> (LITERAL_SLOTS >> Self::BITS).ilog2();
        for len in Self::LONG..LENS {
            codeword = (codeword << 1) | (bits << 1 >> len) as u32 & 1;
            let index = codeword.wrapping_sub(*self.firsts.get(len)?);
            if index < *self.counts.get(len)? {
                let index = len.wrapping_mul(SYMBOLS).wrapping_add(index as usize);
                return self.rows.get(index).copied();
            }
        }
        None
    }

    /// The entry for the codeword at the start of `bits`, however long.
    #[inline(always)]
    pub(super) fn find(&self, bits: u64) -> Entry {
        self.resolve(self.peek(bits), bits)
    }
}

/// Repeats the first `len` entries, a multiple of `GROUP`, after themselves.
#[inline(always)]
fn double<const GROUP: usize>(table: &mut [u32], len: usize) -> Option<()> {
    let (from, mut to) = table.split_at_mut_checked(len)?;
    let mut from = &*from;
    while let Some((group, rest)) = from.split_first_chunk::<GROUP>() {
        let copy;
        (copy, to) = to.split_first_chunk_mut()?;
        *copy = *group;
        from = rest;
        // Keeps the loop from becoming a call to `memcpy`, whose `rep movsb` is slow to start on
        // hardware and goes byte by byte under emulation.
        core::hint::black_box(());
    }
    Some(())
}
