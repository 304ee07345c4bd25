// SPDX-License-Identifier: GPL-2.0

//! What a codeword means, packed in a word, and the three alphabets of RFC 1951 in that form.

/// | Bits | Meaning |
/// |---|---|
/// | 0 to 5 | the width: the codeword's length plus its extra bits |
/// | 6, 7, 14 | flags |
/// | 8 to 13 | the codeword's length |
/// | 16 to 31 | the value: a byte, or the base to which the extra bits are added |
///
/// Shifts look only at the low bits of their count, so the two lengths need no masking.
#[derive(Clone, Copy)]
pub(super) struct Entry(pub(super) u32);

/// Neither a literal nor a number.
const SPECIAL: u32 = 1 << 6;
const LITERAL: u32 = 1 << 7;
const END: u32 = 1 << 14;

impl Entry {
    /// A codeword that the table is too small for, or that means nothing.
    pub(super) const UNKNOWN: Self = Self(SPECIAL);

    const fn number(base: u32, extra_bits: u32) -> Self {
        Self((base << 16) | extra_bits)
    }

    const fn literal(value: u32) -> Self {
        Self((value << 16) | LITERAL)
    }

    /// This symbol with a codeword of `len` bits.
    #[inline(always)]
    pub(super) fn with_codeword(self, len: u32) -> Self {
        Self(self.0.wrapping_add(len.wrapping_mul(0x101)))
    }

    #[inline(always)]
    pub(super) fn is_literal(self) -> bool {
        self.0 & LITERAL != 0
    }

    #[inline(always)]
    pub(super) fn is_special(self) -> bool {
        self.0 & SPECIAL != 0
    }

    #[inline(always)]
    pub(super) fn is_end(self) -> bool {
        self.0 & END != 0
    }

    /// The width, with junk above its six bits.
    #[inline(always)]
    pub(super) fn width(self) -> u32 {
        self.0
    }

    /// The codeword's length, with junk above its six bits.
    #[inline(always)]
    pub(super) fn codeword_len(self) -> u32 {
        self.0 >> 8
    }

    #[inline(always)]
    pub(super) fn value(self) -> u32 {
        self.0 >> 16
    }
}

/// Makes an alphabet at compile time, where a bad index or an overflow fails the build.
macro_rules! alphabet {
    ($len:literal, |$symbol:ident| $entry:expr) => {{
        let mut entries = [Entry::UNKNOWN; $len];
        let mut $symbol: u32 = 0;
        while $symbol < $len {
            entries[$symbol as usize] = $entry;
            $symbol += 1;
        }
        entries
    }};
}

/// Bytes, the end of a block, and the lengths of matches.
#[allow(clippy::indexing_slicing)]
pub(super) static LITERALS: [Entry; 288] = alphabet!(288, |symbol| match symbol {
    0..=255 => Entry::literal(symbol),
    256 => Entry(SPECIAL | END),
    257..=264 => Entry::number(symbol - 254, 0),
    265..=284 => {
        let (extra_bits, step) = ((symbol - 261) / 4, (symbol - 261) % 4);
        Entry::number(3 + ((4 + step) << extra_bits), extra_bits)
    }
    285 => Entry::number(258, 0),
    _ => Entry::UNKNOWN,
});

/// The distances of matches.
#[allow(clippy::indexing_slicing)]
pub(super) static DISTANCES: [Entry; 32] = alphabet!(32, |symbol| match symbol {
    0..=3 => Entry::number(symbol + 1, 0),
    4..=29 => {
        let (extra_bits, step) = (symbol / 2 - 1, symbol % 2);
        Entry::number(1 + ((2 + step) << extra_bits), extra_bits)
    }
    _ => Entry::UNKNOWN,
});

/// Added to the count of a run, if it is one of unused symbols.
pub(super) const RUN_OF_ZEROS: usize = 1 << 8;

/// The codeword lengths of the other two alphabets as literals, and runs of them as numbers.
#[allow(clippy::indexing_slicing)]
pub(super) static LENGTHS: [Entry; 19] = alphabet!(19, |symbol| match symbol {
    0..=15 => Entry::literal(symbol),
    16 => Entry::number(3, 2),
    17 => Entry::number(RUN_OF_ZEROS as u32 + 3, 3),
    _ => Entry::number(RUN_OF_ZEROS as u32 + 11, 7),
});
