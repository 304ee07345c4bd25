// SPDX-License-Identifier: GPL-2.0

//! bzip2. Its memory follows the size of the output, and not the block size that a stream claims.
//!
//! | Module | Job |
//! |---|---|
//! | `bits` | bits from bytes |
//! | `huffman` | symbols from bits |

mod bits;
mod huffman;

use super::{Error, Result, Until};
use crate::env::Buffer;
use bits::Bits;
use huffman::Code;

/// The 48-bit marks, in halves.
const BLOCK_MARK: (u32, u32) = (0x31_4159, 0x26_5359);
const END_MARK: (u32, u32) = (0x17_7245, 0x38_5090);

const BYTES_PER_LEVEL: usize = 100_000;
const MOST_CODES: usize = 6;
const MOST_SELECTORS: usize = 1 << 15;
const SYMBOLS_PER_SELECTOR: usize = 50;
/// After this many equal bytes comes a count of further ones.
const RUN: u8 = 4;

const INVALID: Error = Error::Corrupt("invalid bzip2 block");
const TOO_LONG: Error = Error::Corrupt("bzip2 stream is too long");
const WRONG_CRC: Error = Error::Corrupt("bzip2 checksum mismatch");

/// The decoder's state.
#[derive(Default)]
pub(super) struct Bzip2 {
    codes: Buffer<Code>,
    /// Which code each group of symbols uses.
    selectors: Buffer<u8>,
    /// The sorted block: a byte in the low 8 bits, and above it the position of the next.
    block: Buffer<u32>,
    /// For each byte value, where its next occurrence sorts to.
    ranks: Buffer<u32>,
}

impl Bzip2 {
    /// See [`Decode::decode`](super::Decode::decode).
    pub(super) fn decode(
        &mut self,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        let [b'B', b'Z', b'h', level @ b'1'..=b'9', blocks @ ..] = input else {
            return Err(Error::Unsupported("bzip2 stream without a BZh header"));
        };
        let mut capacity = usize::from(level & 15).wrapping_mul(BYTES_PER_LEVEL);
        if until == Until::StreamEnd {
            // At worst a count follows every four bytes.
            capacity = capacity.min(output.len().saturating_add(output.len() / 4));
        }
        reserve(&mut self.codes, MOST_CODES)?;
        reserve(&mut self.selectors, MOST_SELECTORS)?;
        reserve(&mut self.block, capacity)?;
        reserve(&mut self.ranks, 256)?;

        let mut bits = Bits::new(blocks);
        let (mut done, mut combined_crc) = (0, 0u32);
        while done < output.len() || until == Until::StreamEnd {
            let mark = (bits.take(24)?, bits.take(24)?);
            let expected_crc = bits.take(32)?;
            match mark {
                BLOCK_MARK => {}
                END_MARK if expected_crc == combined_crc => break,
                END_MARK => return Err(WRONG_CRC),
                _ => return Err(INVALID),
            }
            if bits.flag()? {
                return Err(Error::Unsupported("randomised bzip2 block"));
            }
            let origin = bits.take(24)? as usize;
            let sorted_len = self.read_block(&mut bits, capacity)?;
            let rest = output.get_mut(done..).unwrap_or_default();
            let Some(len) = self.unsort(sorted_len, origin, rest)? else {
                return (until == Until::OutputFull)
                    .then_some(output.len())
                    .ok_or(TOO_LONG);
            };
            if rest.get(..len).map(crc) != Some(expected_crc) {
                return Err(WRONG_CRC);
            }
            combined_crc = combined_crc.rotate_left(1) ^ expected_crc;
            done = done.saturating_add(len);
        }
        Ok(done)
    }

    /// Reads the selectors and the codes, and returns how many selectors there are.
    fn read_codes(&mut self, bits: &mut Bits<'_>, symbols: usize) -> Result<usize> {
        let (codes, selectors) = (bits.take(3)? as usize, bits.take(15)? as usize);
        let mut recent: [u8; MOST_CODES] = [0, 1, 2, 3, 4, 5];
        let recent = recent.get_mut(..codes).filter(|_| codes >= 2);
        let recent = recent.ok_or(INVALID)?;
        for selector in self.selectors.iter_mut().take(selectors) {
            let index = (bits.peek(8) as u8).leading_ones();
            *selector = move_to_front(recent, index as usize)?;
            bits.consume(index.wrapping_add(1))?;
        }
        for code in self.codes.iter_mut().take(codes) {
            code.read(bits, symbols)?;
        }
        Ok(selectors)
    }

    /// Reads the sorted bytes into `block`, and returns how many there are.
    #[inline(never)]
    fn read_block(&mut self, bits: &mut Bits<'_>, capacity: usize) -> Result<usize> {
        let mut recent = [0; 256];
        let recent = read_alphabet(bits, &mut recent)?;
        let end_symbol = recent.len().wrapping_add(1);
        let selectors = self.read_codes(bits, end_symbol.wrapping_add(1))?;
        let block = self.block.get_mut(..capacity).ok_or(Error::NoMemory)?;

        let mut len = 0usize;
        // Symbols 0 and 1 are the digits of a run of the last byte, least significant first.
        let mut weight = 1usize;
        for &selector in self.selectors.iter().take(selectors) {
            let code = self.codes.get(usize::from(selector)).ok_or(INVALID)?;
            for _ in 0..SYMBOLS_PER_SELECTOR {
                let symbol = usize::from(code.symbol(bits)?);
                let (index, count);
                if symbol < 2 {
                    (index, count) = (0, weight.wrapping_shl(symbol as u32));
                    weight = weight.saturating_mul(2);
                } else if symbol == end_symbol {
                    return Ok(len);
                } else {
                    (index, count) = (symbol.wrapping_sub(1), 1);
                    weight = 1;
                }
                let end = len.saturating_add(count);
                let run = block.get_mut(len..end).ok_or(TOO_LONG)?;
                run.fill(move_to_front(recent, index)?.into());
                len = end;
            }
        }
        Err(INVALID)
    }

    /// Undoes the sorting and the runs. Returns the length, or `None` if `output` filled up first.
    fn unsort(&mut self, len: usize, origin: usize, output: &mut [u8]) -> Result<Option<usize>> {
        let block = self.block.get_mut(..len).ok_or(INVALID)?;
        link(block, self.ranks.first_chunk_mut().ok_or(Error::NoMemory)?)?;

        let mut entry = *block.get(origin).ok_or(INVALID)?;
        let (mut done, mut previous, mut equal) = (0usize, 0, 0);
        for _ in 0..len {
            entry = *block.get((entry >> 8) as usize).ok_or(INVALID)?;
            let byte = entry as u8;
            let mut count = 1;
            if equal == RUN {
                (count, equal) = (byte.into(), 0);
            } else if byte == previous {
                equal = equal.wrapping_add(1);
            } else {
                (previous, equal) = (byte, 1);
            }
            for _ in 0..count {
                let Some(slot) = output.get_mut(done) else {
                    return Ok(None);
                };
                *slot = previous;
                done = done.wrapping_add(1);
            }
        }
        Ok(Some(done))
    }
}

fn reserve<T: Default>(buffer: &mut Buffer<T>, len: usize) -> Result {
    if buffer.len() < len {
        *buffer = Buffer::new(len).ok_or(Error::NoMemory)?;
    }
    Ok(())
}

/// Reads which byte values a block uses, and returns them in rising order.
fn read_alphabet<'a>(bits: &mut Bits<'_>, values: &'a mut [u8; 256]) -> Result<&'a mut [u8]> {
    let members =
        |mask: u32| (0..16u8).filter(move |&bit| mask.wrapping_shl(bit.into()) & 0x8000 != 0);
    let mut count = 0;
    for high in members(bits.take(16)?) {
        for low in members(bits.take(16)?) {
            *values.get_mut(count).ok_or(INVALID)? = (high << 4) | low;
            count = count.wrapping_add(1);
        }
    }
    values
        .get_mut(..count)
        .filter(|_| count != 0)
        .ok_or(INVALID)
}

#[inline]
fn move_to_front(list: &mut [u8], index: usize) -> Result<u8> {
    let value = *list.get(index).ok_or(INVALID)?;
    let mut carried = value;
    for slot in list.iter_mut().take(index.wrapping_add(1)) {
        carried = core::mem::replace(slot, carried);
    }
    Ok(value)
}

/// Gives each entry the position of the byte that sorts to its place, by a stable counting sort.
fn link(block: &mut [u32], ranks: &mut [u32; 256]) -> Result {
    ranks.fill(0);
    for &entry in block.iter() {
        let count = ranks.get_mut(usize::from(entry as u8)).ok_or(INVALID)?;
        *count = count.wrapping_add(1);
    }
    let mut total = 0u32;
    for rank in ranks.iter_mut() {
        total = total.wrapping_add(core::mem::replace(rank, total));
    }
    for position in 0..block.len() {
        let byte = *block.get(position).ok_or(INVALID)? as u8;
        let rank = ranks.get_mut(usize::from(byte)).ok_or(INVALID)?;
        *block.get_mut(*rank as usize).ok_or(INVALID)? |= (position as u32) << 8;
        *rank = rank.wrapping_add(1);
    }
    Ok(())
}

// The kernel's `crc32_be` is this function, but is not in every configuration.
fn crc(bytes: &[u8]) -> u32 {
    !bytes.iter().fold(!0u32, |crc, &byte| {
        let step = CRC_STEPS.get(usize::from((crc >> 24) as u8 ^ byte));
        (crc << 8) ^ step.unwrap_or(&0)
    })
}

// Evaluated by the compiler, so it cannot panic in the kernel.
#[allow(clippy::indexing_slicing, clippy::arithmetic_side_effects)]
static CRC_STEPS: [u32; 256] = {
    const POLYNOMIAL: u32 = 0x04c1_1db7;
    let mut steps = [0; 256];
    let mut byte = 1;
    while byte < 256 {
        let half = steps[byte / 2];
        steps[byte] = (half << 1) ^ (((half >> 31) ^ byte as u32 & 1) * POLYNOMIAL);
        byte += 1;
    }
    steps
};
