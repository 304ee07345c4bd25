// SPDX-License-Identifier: GPL-2.0

//! Hermann Vogt's LZV1: runs of literals and short matches, with no header and no end mark.

use core::ops::Range;

use super::{copy_prefix, Error, Result, Until};

const CUT_SHORT: Error = Error::Corrupt("lzv1 stream is cut short");

/// The length field that says that another byte is to be added to it.
const LONG_MATCH: usize = 7;

/// See [`Decode::decode`](super::Decode::decode).
pub(super) fn decode(mut input: &[u8], output: &mut [u8], until: Until) -> Result<usize> {
    let mut done = 0;
    while let Some((&token, rest)) = input.split_first() {
        if done == output.len() && until == Until::OutputFull {
            break;
        }
        input = rest;
        let (mut length, high) = (usize::from(token & 7), usize::from(token >> 3));
        let end;
        if length == 0 {
            let literals;
            (literals, input) = input
                .split_at_checked(high.wrapping_add(1))
                .ok_or(CUT_SHORT)?;
            copy_prefix(output.get_mut(done..).unwrap_or_default(), literals);
            end = done.saturating_add(literals.len());
        } else {
            if length == LONG_MATCH {
                length = length.wrapping_add(next(&mut input)?);
            }
            let distance = ((high << 8) | next(&mut input)?).wrapping_add(1);
            let from = done.checked_sub(distance);
            let from = from.ok_or(Error::Corrupt("lzv1 match starts before the output"))?;
            end = done.saturating_add(length.wrapping_add(2));
            repeat(output, from, done..end);
        }
        if end > output.len() && until == Until::StreamEnd {
            return Err(Error::Corrupt("lzv1 stream is too long"));
        }
        done = end.min(output.len());
    }
    Ok(done)
}

#[inline]
fn next(input: &mut &[u8]) -> Result<usize> {
    let (&byte, rest) = input.split_first().ok_or(CUT_SHORT)?;
    *input = rest;
    Ok(byte.into())
}

/// Fills as much of `to` as fits with the bytes from `from` on, which may run into `to` itself.
#[inline]
pub(super) fn repeat(output: &mut [u8], from: usize, to: Range<usize>) {
    let cells = core::cell::Cell::from_mut(output).as_slice_of_cells();
    let sources = cells.iter().skip(from);
    for (target, source) in cells.iter().take(to.end).skip(to.start).zip(sources) {
        target.set(source.get());
    }
}
