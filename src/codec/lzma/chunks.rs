// SPDX-License-Identifier: GPL-2.0

//! LZMA2: chunks that are stored or hold LZMA, each of which may reset a part of the state.

use super::packets::{self, Contexts, End, TOO_LONG};
use super::{Lzma, Result, DAMAGED};

/// What a compressed chunk resets, from bits 5 and 6 of its first byte. Each implies those below.
const RESETS_STATE: u8 = 1;
const RESETS_PROPERTIES: u8 = 2;
const RESETS_DICTIONARY: u8 = 3;

/// Takes a length, which is stored less one.
fn take_length(input: &mut &[u8]) -> Result<usize> {
    let (&bytes, rest) = input.split_first_chunk().ok_or(DAMAGED)?;
    *input = rest;
    Ok(usize::from(u16::from_be_bytes(bytes)).wrapping_add(1))
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    let (taken, rest) = input.split_at_checked(len).ok_or(DAMAGED)?;
    *input = rest;
    Ok(taken)
}

fn take_byte(input: &mut &[u8]) -> Result<u8> {
    take(input, 1)?.first().copied().ok_or(DAMAGED)
}

impl Lzma {
    /// Takes chunks from `input` up to their terminator, and returns the decoded length.
    pub(super) fn decode_chunks(&mut self, input: &mut &[u8], output: &mut [u8]) -> Result<usize> {
        // The dictionary is the output from `base` up to `done`.
        let (mut base, mut done, mut contexts) = (0usize, 0usize, None);
        loop {
            let control = take_byte(input)?;
            let reset = (control >> 5) & 3;
            match control {
                0 => return Ok(done),
                3..0x80 => return Err(DAMAGED),
                _ if control == 1 || reset == RESETS_DICTIONARY => (base, contexts) = (done, None),
                _ if done == 0 => return Err(DAMAGED),
                _ => {}
            }
            let len = take_length(input)?;
            if control < 0x80 {
                let room = output.get_mut(done..done.wrapping_add(len));
                room.ok_or(TOO_LONG)?.copy_from_slice(take(input, len)?);
                done = done.wrapping_add(len);
                continue;
            }

            let end = done.wrapping_add(len.wrapping_add(usize::from(control & 0x1f) << 16));
            let stored = take_length(input)?;
            if reset >= RESETS_PROPERTIES {
                contexts = Contexts::narrow(take_byte(input)?);
            }
            let (Some(contexts), [0, coded @ ..]) = (contexts, take(input, stored)?) else {
                return Err(DAMAGED);
            };
            if reset >= RESETS_STATE {
                self.reset(contexts)?;
            }
            let dictionary = output.get_mut(base..end).ok_or(TOO_LONG)?;
            let start = done.wrapping_sub(base);
            packets::run(self.state(contexts)?, coded, dictionary, start, End::Exact)?;
            done = end;
        }
    }
}
