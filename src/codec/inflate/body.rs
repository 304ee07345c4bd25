// SPDX-License-Identifier: GPL-2.0

//! The literals and matches of a block.

use super::bits::Bits;
use super::code::{codes, Tables, BAD_CODE};
use super::repeat::{repeat_exactly, repeat_with_slack, window, MAX_OUTPUT};
use super::{rarely, Error, Result, Stream, TOO_LONG};

/// Decodes up to the end of the block.
pub(super) fn decode(tables: &mut Tables, stream: &mut Stream<'_>) -> Result {
    if let Some(Match { len, distance }) = decode_fast(tables, stream) {
        copy_match(stream, len, distance)?;
    }
    decode_carefully(tables, stream)
}

/// A match that has been read but not copied.
struct Match {
    len: u32,
    distance: u32,
}

/// Decodes while both buffers have room to spare and nothing is amiss. It leaves the rest, and the
/// end of the block, to the careful loop.
#[inline(never)]
fn decode_fast(tables: &mut Tables, stream: &mut Stream<'_>) -> Option<Match> {
    if stream.output.len() > MAX_OUTPUT {
        return None;
    }
    // Copies, so that they can live in registers.
    let (mut bits, mut written) = (stream.bits, stream.written as u32);
    let pending = fast_loop(tables, &mut bits, stream.output, &mut written);
    (stream.bits, stream.written) = (bits, written as usize);
    pending
}

/// The bounds checks that safety needs anyway are this loop's only tests for the end of a buffer.
#[inline(always)]
fn fast_loop(
    tables: &mut Tables,
    bits: &mut Bits<'_>,
    output: &mut [u8],
    written: &mut u32,
) -> Option<Match> {
    let (literals, distances, _) = codes(tables).ok()?;
    bits.try_refill()?;
    // A match takes up to 48 of a refill's 64 bits. That leaves enough to look up the next entry
    // while the copy and the next refill are under way.
    let mut entry = literals.peek(bits.buffer);
    loop {
        bits.try_refill()?;
        if entry.is_literal() {
            let [first, second, third, fourth] = window(output, *written)?;
            let mut put = |byte: &mut u8| {
                *byte = entry.value() as u8;
                *written = written.wrapping_add(1);
                bits.skip(entry.width());
                entry = literals.peek(bits.buffer);
                entry.is_literal()
            };
            if put(first) && put(second) && put(third) {
                put(fourth);
                continue;
            }
            bits.try_refill()?;
        }
        if entry.is_special() {
            rarely();
            entry = literals.resolve(entry, bits.buffer);
            if entry.is_special() {
                return None;
            }
            if entry.is_literal() {
                continue;
            }
        }
        let len = bits.take_number(entry);
        entry = distances.peek(bits.buffer);
        if entry.is_special() {
            rarely();
            entry = distances.resolve(entry, bits.buffer);
            if entry.is_special() {
                return Some(Match { len, distance: 0 });
            }
        }
        let distance = bits.take_number(entry);
        entry = literals.peek(bits.buffer);
        if repeat_with_slack(output, *written, len, distance).is_none() {
            return Some(Match { len, distance });
        }
        *written = written.wrapping_add(len);
    }
}

/// Decodes one symbol at a time, with every check.
#[inline(never)]
fn decode_carefully(tables: &mut Tables, stream: &mut Stream<'_>) -> Result {
    let (literals, distances, _) = codes(tables)?;
    loop {
        let bits = &mut stream.bits;
        bits.refill();
        let entry = literals.find(bits.buffer);
        let number = bits.take_number(entry);
        bits.check()?;
        if entry.is_literal() {
            *stream.output.get_mut(stream.written).ok_or(TOO_LONG)? = number as u8;
            stream.written = stream.written.wrapping_add(1);
        } else if entry.is_special() {
            return entry.is_end().then_some(()).ok_or(BAD_CODE);
        } else {
            // A special entry has the value 0, which is no distance.
            let distance = bits.take_number(distances.find(bits.buffer));
            bits.check()?;
            copy_match(stream, number, distance)?;
        }
    }
}

/// Copies as much of a match as fits.
#[inline(always)]
fn copy_match(stream: &mut Stream<'_>, len: u32, distance: u32) -> Result {
    let (len, distance) = (len as usize, distance as usize);
    let fits = len.min(stream.output.len().saturating_sub(stream.written));
    repeat_exactly(stream.output, stream.written, fits, distance)
        .ok_or(Error::Corrupt("invalid distance in deflate data"))?;
    stream.written = stream.written.wrapping_add(fits);
    if fits < len {
        return Err(TOO_LONG);
    }
    Ok(())
}
