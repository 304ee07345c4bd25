// SPDX-License-Identifier: GPL-2.0

//! LZMA2: chunks that are stored or hold LZMA, each of which may reset a part of the state.

use super::packets::{self, Contexts, End};
use super::Lzma;

/// What a compressed chunk resets, from bits 5 and 6 of its first byte. Each implies those below.
const RESETS_STATE: u8 = 1;
const RESETS_PROPERTIES: u8 = 2;
const RESETS_DICTIONARY: u8 = 3;

/// Takes a length, which is stored less one.
fn take_length(input: &mut &[u8]) -> Option<usize> {
    let (&bytes, rest) = input.split_first_chunk()?;
    *input = rest;
    usize::from(u16::from_be_bytes(bytes)).checked_add(1)
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    let (taken, rest) = input.split_at_checked(len)?;
    *input = rest;
    Some(taken)
}

impl Lzma {
    /// Decodes chunks up to their terminator, and returns the decoded length and the input left.
    ///
    /// It takes only streams that have one dictionary. Since a reset costs far more than the chunk
    /// that asks for it, they must also be as few as a real encoder makes them.
    pub(super) fn decode_chunks<'a>(
        &mut self,
        mut input: &'a [u8],
        output: &mut [u8],
    ) -> Option<(usize, &'a [u8])> {
        let (mut done, mut resets, mut contexts) = (0usize, 0usize, None);
        loop {
            let control = *take(&mut input, 1)?.first()?;
            let reset = (control >> 5) & 3;
            let is_new_dictionary = control == 1 || (control >= 0x80 && reset == RESETS_DICTIONARY);
            match control {
                0 => return Some((done, input)),
                _ if is_new_dictionary != (done == 0) => return None,
                1 | 2 => {
                    let len = take_length(&mut input)?;
                    let room = output.get_mut(done..)?.get_mut(..len)?;
                    room.copy_from_slice(take(&mut input, len)?);
                    done = done.checked_add(len)?;
                }
                0x80.. => {
                    let len =
                        take_length(&mut input)?.checked_add(usize::from(control & 0x1f) << 16)?;
                    let stored = take_length(&mut input)?;
                    if reset >= RESETS_PROPERTIES {
                        contexts = Contexts::narrow(*take(&mut input, 1)?.first()?);
                    }
                    if reset >= RESETS_STATE {
                        resets = resets.checked_add(1).filter(|_| resets <= done >> 12)?;
                        self.reset(contexts?).ok()?;
                    }
                    let [0, coded @ ..] = take(&mut input, stored)? else {
                        return None;
                    };
                    let output = output.get_mut(..done.checked_add(len)?)?;
                    let state = self.state(contexts?).ok()?;
                    done = packets::run(state, coded, output, done, End::Exact).ok()?;
                }
                _ => return None,
            }
        }
    }
}
