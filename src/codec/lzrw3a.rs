// SPDX-License-Identifier: GPL-2.0

//! Ross Williams' LZRW3-A. A copy names an entry of the encoder's hash table, so the decoder keeps
//! the same table.

use super::lzv1::repeat;
use super::{copy_prefix, copy_stored, Error, Result, Until};
use crate::env::Buffer;

const BUCKETS: usize = 512;
const DEPTH: usize = 8;

/// What every entry points at before it is first set.
const INITIAL_TEXT: &[u8] = b"123456789012345678";
const UNSET: u32 = u32::MAX;

/// The first byte of the four that start a stream.
const COMPRESSED: u8 = 0;
const STORED: u8 = 1;

const CUT_SHORT: Error = Error::Corrupt("lzrw3a stream is cut short");

/// The decoder's state.
#[derive(Default)]
pub(super) struct Lzrw3a {
    /// Positions in the output.
    table: Buffer<u32>,
    /// Which entry of its bucket the next insertion replaces.
    cycle: usize,
}

impl Lzrw3a {
    /// See [`Decode::decode`](super::Decode::decode).
    pub(super) fn decode(
        &mut self,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        match input {
            [COMPRESSED, _, _, _, items @ ..] => self.decode_items(items, output, until),
            [STORED, _, _, _, bytes @ ..] => copy_stored(bytes, output, until),
            _ => Err(Error::Corrupt("invalid lzrw3a prefix")),
        }
    }

    fn decode_items(&mut self, mut input: &[u8], output: &mut [u8], until: Until) -> Result<usize> {
        if self.table.is_empty() {
            self.table = Buffer::new(BUCKETS * DEPTH).ok_or(Error::NoMemory)?;
        }
        self.table.fill(UNSET);
        self.cycle = 0;

        let mut done = 0;
        // The literals from here on are not in the table yet, since a hash takes three bytes.
        let mut unhashed = 0;
        // One bit an item, below a bit that marks the end.
        let mut control = 1u32;
        while !input.is_empty() && (done < output.len() || until == Until::StreamEnd) {
            if control == 1 {
                control = u32::from(u16::from_le_bytes(take(&mut input)?)) | (1 << 16);
                continue;
            }
            let start = done;
            if control & 1 == 0 {
                let literal: [u8; 1] = take(&mut input)?;
                copy_prefix(output.get_mut(start..).unwrap_or_default(), &literal);
                done = start.saturating_add(1);
                if done.wrapping_sub(unhashed) == 3 {
                    self.insert(hash(output, unhashed), unhashed);
                    unhashed = unhashed.wrapping_add(1);
                }
            } else {
                let [high, low] = take(&mut input)?.map(usize::from);
                let index = ((high >> 4) << 8) | low;
                done = start.saturating_add((high & 15).wrapping_add(3));
                match self.table.get(index) {
                    Some(&UNSET) | None => {
                        let end = done.min(output.len());
                        copy_prefix(output.get_mut(start..end).unwrap_or_default(), INITIAL_TEXT);
                    }
                    Some(&from) => repeat(output, from as usize, start..done),
                }
                for position in unhashed..start {
                    self.insert(hash(output, position), position);
                }
                self.insert(index / DEPTH, start);
                unhashed = done;
            }
            if done > output.len() && until == Until::StreamEnd {
                return Err(Error::Corrupt("lzrw3a stream is too long"));
            }
            control >>= 1;
        }
        Ok(done.min(output.len()))
    }

    #[inline]
    fn insert(&mut self, bucket: usize, position: usize) {
        if let Some(entry) = self.table.get_mut(bucket.wrapping_mul(DEPTH) | self.cycle) {
            *entry = position as u32;
        }
        self.cycle = self.cycle.wrapping_add(1) % DEPTH;
    }
}

/// The bucket of the three bytes at `position`. They are missing only once the output is full.
#[inline]
fn hash(output: &[u8], position: usize) -> usize {
    let bytes = output.get(position..).and_then(<[u8]>::first_chunk);
    let [first, second, third] = bytes.unwrap_or(&[0; 3]).map(u32::from);
    (((first << 8) ^ (second << 4) ^ third).wrapping_mul(40543) >> 4) as usize % BUCKETS
}

#[inline]
fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let (bytes, rest) = input.split_first_chunk().ok_or(CUT_SHORT)?;
    *input = rest;
    Ok(*bytes)
}
