// SPDX-License-Identifier: GPL-2.0

//! DEFLATE (RFC 1951) and its zlib wrapper (RFC 1950), from one whole buffer into another.
//!
//! With no state to save between calls and no window to keep, it can move bits and bytes a word at
//! a time, which is where it gains on the kernel's zlib.
//!
//! | Module | Job |
//! |---|---|
//! | `bits` | the input, as bits |
//! | `entry` | what a codeword means, packed in a word |
//! | `code` | a Huffman code and its lookup table |
//! | `header` | the codes of a block |
//! | `body` | the literals and matches of a block |
//! | `repeat` | copying a match |

mod bits;
mod body;
mod code;
mod entry;
mod header;
mod repeat;

use super::{adler32, copy_prefix, Error, Result, Until};
use crate::env::Buffer;
use bits::Bits;
use code::{Tables, TABLES_WORDS};

const TOO_LONG: Error = Error::Corrupt("deflate data decodes to too many bytes");
const CUT_SHORT: Error = Error::Corrupt("deflate data is cut short");

/// The decoder. It makes its tables when it is first used.
#[derive(Default)]
pub struct Inflate {
    tables: Buffer<u32>,
    /// Whether the tables hold the fixed codes, which a stream may ask for every ten bits.
    fixed: bool,
}

/// A stream that is being decoded.
struct Stream<'a> {
    bits: Bits<'a>,
    output: &'a mut [u8],
    /// How much of `output` is final. Nothing from here on may decide a byte of the result.
    written: usize,
}

impl Inflate {
    /// As [`Decode::decode`](super::Decode::decode), for a zlib stream if `wrapped`.
    pub fn decode(
        &mut self,
        wrapped: bool,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        if self.tables.is_empty() {
            self.tables = Buffer::new(TABLES_WORDS).ok_or(Error::NoMemory)?;
        }
        let input = if wrapped { unwrap_zlib(input)? } else { input };
        let mut stream = Stream {
            bits: Bits::new(input),
            output,
            written: 0,
        };
        let result = self.blocks(input, &mut stream);
        if until == Until::OutputFull && stream.written == stream.output.len() {
            return Ok(stream.written);
        }
        result?;
        if wrapped {
            let stored = stream.bits.rest(input)?.first_chunk().ok_or(CUT_SHORT)?;
            let decoded = stream.output.get(..stream.written).ok_or(TOO_LONG)?;
            if adler32(1, decoded) != u32::from_be_bytes(*stored) {
                return Err(Error::Corrupt("zlib checksum mismatch"));
            }
        }
        Ok(stream.written)
    }

    fn blocks<'a>(&mut self, input: &'a [u8], stream: &mut Stream<'a>) -> Result {
        let tables: &mut Tables = self.tables.first_chunk_mut().ok_or(Error::NoMemory)?;
        loop {
            stream.bits.refill();
            let last = stream.bits.take(1) == 1;
            let kind = stream.bits.take(2);
            stream.bits.check()?;
            match kind {
                0 => stored_block(input, stream)?,
                1 => {
                    if !self.fixed {
                        header::load_fixed(tables)?;
                        self.fixed = true;
                    }
                    body::decode(tables, stream)?;
                }
                2 => {
                    self.fixed = false;
                    header::load_dynamic(tables, &mut stream.bits)?;
                    body::decode(tables, stream)?;
                }
                _ => return Err(Error::Corrupt("invalid deflate block type")),
            }
            if last {
                return Ok(());
            }
        }
    }
}

/// Marks a path as the one that should give up its registers.
#[cold]
#[inline]
fn rarely() {}

/// What follows a valid zlib header.
fn unwrap_zlib(input: &[u8]) -> Result<&[u8]> {
    const DEFLATE: u8 = 8;
    const WINDOW_32K: u8 = 7;
    const PRESET_DICTIONARY: u8 = 0x20;

    let (&[method, flags], rest) = input.split_first_chunk().ok_or(CUT_SHORT)?;
    if u16::from_be_bytes([method, flags]) % 31 != 0
        || method & 0xf != DEFLATE
        || method >> 4 > WINDOW_32K
        || flags & PRESET_DICTIONARY != 0
    {
        return Err(Error::Corrupt("invalid zlib header"));
    }
    Ok(rest)
}

fn stored_block<'a>(input: &'a [u8], stream: &mut Stream<'a>) -> Result {
    let (&[low, high, not_low, not_high], rest) = stream
        .bits
        .rest(input)?
        .split_first_chunk()
        .ok_or(CUT_SHORT)?;
    if [low, high] != [!not_low, !not_high] {
        return Err(Error::Corrupt("invalid length of stored deflate block"));
    }
    let len = usize::from(u16::from_le_bytes([low, high]));
    let (bytes, rest) = rest.split_at_checked(len).unwrap_or((rest, &[]));
    let room = stream.output.get_mut(stream.written..).ok_or(TOO_LONG)?;
    let copied = copy_prefix(room, bytes);
    stream.written = stream.written.saturating_add(copied);
    stream.bits = Bits::new(rest);
    match copied {
        _ if copied == len => Ok(()),
        _ if copied == bytes.len() => Err(CUT_SHORT),
        _ => Err(TOO_LONG),
    }
}
