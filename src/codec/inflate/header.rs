// SPDX-License-Identifier: GPL-2.0

//! The codes of a block: the fixed ones, or those that its header describes.

use super::bits::Bits;
use super::code::{codes, Code, LengthCode, Tables, BAD_CODE};
use super::entry::{Entry, DISTANCES, LENGTHS, LITERALS, RUN_OF_ZEROS};
use super::Result;

/// Where each symbol of the length alphabet comes in a header.
const PLACES: [u8; 19] = [
    3, 17, 15, 13, 11, 9, 7, 5, 4, 6, 8, 10, 12, 14, 16, 18, 0, 1, 2,
];

const MAX_LITERALS: usize = 286;
const MAX_DISTANCES: usize = 30;

/// Loads the codes of a block of type 1.
#[inline(never)]
pub(super) fn load_fixed(tables: &mut Tables) -> Result {
    let (mut literals, mut distances, _) = codes(tables)?;
    literals.clear();
    for (symbol, &entry) in LITERALS.iter().enumerate() {
        let len = match symbol {
            144..=255 => 9,
            256..=279 => 7,
            _ => 8,
        };
        literals.add(entry, len);
    }
    distances.clear();
    for &entry in &DISTANCES {
        distances.add(entry, 5);
    }
    literals.build().and(distances.build()).map(drop)
}

/// Reads the header of a block of type 2, and loads its codes.
#[inline(never)]
pub(super) fn load_dynamic(tables: &mut Tables, input: &mut Bits<'_>) -> Result {
    let (mut literals, mut distances, mut lengths) = codes(tables)?;
    let mut bits = *input;
    let literal_count = (bits.take(5) as usize).wrapping_add(257);
    let distance_count = (bits.take(5) as usize).wrapping_add(1);
    if literal_count > MAX_LITERALS || distance_count > MAX_DISTANCES {
        return Err(BAD_CODE);
    }

    // Four to 19 lengths of three bits each, which is one bit more than a refill promises.
    let further = bits.take(4);
    let first_four = u64::from(bits.take(12));
    bits.refill();
    let width = further.wrapping_mul(3);
    let packed = ((bits.buffer & !u64::MAX.wrapping_shl(width)) << 12) | first_four;
    bits.skip(width);
    lengths.clear();
    for (&entry, place) in LENGTHS.iter().zip(PLACES) {
        lengths.add(
            entry,
            packed.wrapping_shr(u32::from(place).wrapping_mul(3)) as u32 & 7,
        );
    }
    if !lengths.build()? {
        return Err(BAD_CODE);
    }

    let mut reader = LengthReader {
        bits,
        code: lengths,
        len: None,
        run: 0,
    };
    reader.load(
        &mut literals,
        LITERALS.get(..literal_count).ok_or(BAD_CODE)?,
    )?;
    reader.load(
        &mut distances,
        DISTANCES.get(..distance_count).ok_or(BAD_CODE)?,
    )?;
    reader.bits.check()?;
    *input = reader.bits;
    match reader.run {
        0 => Ok(()),
        _ => Err(BAD_CODE),
    }
}

/// Reads codeword lengths. A run may cross from one alphabet into the next.
struct LengthReader<'a, 'b> {
    bits: Bits<'a>,
    code: LengthCode<'b>,
    /// The latest length.
    len: Option<u32>,
    /// How many more symbols have it.
    run: usize,
}

impl LengthReader<'_, '_> {
    #[inline(always)]
    fn load<const SLOTS: usize, const SYMBOLS: usize>(
        &mut self,
        code: &mut Code<'_, SLOTS, SYMBOLS>,
        mut symbols: &[Entry],
    ) -> Result {
        code.clear();
        symbols = self.continue_run(code, symbols)?;
        while let Some((&symbol, rest)) = symbols.split_first() {
            self.bits.refill();
            let entry = self.code.peek(self.bits.buffer);
            if entry.is_literal() {
                self.bits.skip(entry.width());
                self.len = Some(entry.value());
                code.add(symbol, entry.value());
                symbols = rest;
            } else {
                self.run = self.bits.take_number(entry) as usize;
                if self.run >= RUN_OF_ZEROS {
                    self.run %= RUN_OF_ZEROS;
                    self.len = Some(0);
                }
                symbols = self.continue_run(code, symbols)?;
            }
        }
        code.build().map(drop)
    }

    /// Gives the run to as many of `symbols` as it covers, and returns the others.
    #[inline(always)]
    fn continue_run<'s, const SLOTS: usize, const SYMBOLS: usize>(
        &mut self,
        code: &mut Code<'_, SLOTS, SYMBOLS>,
        symbols: &'s [Entry],
    ) -> Result<&'s [Entry]> {
        let (covered, rest) = symbols.split_at_checked(self.run).unwrap_or((symbols, &[]));
        self.run = self.run.wrapping_sub(covered.len());
        if self.len != Some(0) {
            for &symbol in covered {
                code.add(symbol, self.len.ok_or(BAD_CODE)?);
            }
        }
        Ok(rest)
    }
}
