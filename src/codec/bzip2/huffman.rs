// SPDX-License-Identifier: GPL-2.0

//! The canonical Huffman codes of a block.

use super::bits::Bits;
use crate::env::Buffer;
use crate::error::{Error, Result};

const LONGEST: u32 = 20;
const MOST_SYMBOLS: usize = 258;

const INVALID: Error = Error::Corrupt("invalid bzip2 Huffman code");

/// The codes of one length. They are consecutive.
#[derive(Clone, Copy, Default)]
struct Level {
    /// The first code after them, padded to [`LONGEST`] bits.
    limit: u32,
    /// What to add to a code to find it in `symbols`.
    bias: u32,
}

#[derive(Default)]
pub(super) struct Code {
    levels: [Level; LONGEST as usize],
    /// In the order of their codes.
    symbols: Buffer<u16>,
}

impl Code {
    /// Reads the lengths of `count` symbols, and builds their code.
    #[inline(never)]
    pub(super) fn read(&mut self, bits: &mut Bits<'_>, count: usize) -> Result {
        if self.symbols.is_empty() {
            self.symbols = Buffer::new(MOST_SYMBOLS).ok_or(Error::NoMemory)?;
        }
        let mut lengths = [0u8; MOST_SYMBOLS];
        let lengths = lengths.get_mut(..count).ok_or(INVALID)?;
        let mut length = bits.take(5)?;
        for slot in lengths.iter_mut() {
            while (1..=LONGEST).contains(&length) && bits.flag()? {
                length = length.wrapping_add_signed(if bits.flag()? { -1 } else { 1 });
            }
            if !(1..=LONGEST).contains(&length) {
                return Err(INVALID);
            }
            *slot = length as u8;
        }

        let (mut code, mut placed) = (0u32, 0u32);
        for (length, level) in (1..=LONGEST).zip(&mut self.levels) {
            level.bias = placed.wrapping_sub(code);
            for (symbol, _) in (0..u16::MAX)
                .zip(&*lengths)
                .filter(|(_, &own)| u32::from(own) == length)
            {
                *self.symbols.get_mut(placed as usize).ok_or(INVALID)? = symbol;
                placed = placed.wrapping_add(1);
                code = code.wrapping_add(1);
            }
            // Codes that do not fit their length can never be read, which libbz2 also allows.
            code = code.min(1u32.wrapping_shl(length));
            level.limit = code.wrapping_shl(LONGEST.wrapping_sub(length));
            code <<= 1;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn symbol(&self, bits: &mut Bits<'_>) -> Result<u16> {
        let padded = bits.peek(LONGEST);
        for (length, level) in (1..LONGEST + 1).zip(&self.levels) {
            if padded < level.limit {
                bits.consume(length)?;
                let code = padded.wrapping_shr(LONGEST.wrapping_sub(length));
                let symbol = self.symbols.get(code.wrapping_add(level.bias) as usize);
                return symbol.copied().ok_or(INVALID);
            }
        }
        Err(INVALID)
    }
}
