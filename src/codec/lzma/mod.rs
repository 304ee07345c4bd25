// SPDX-License-Identifier: GPL-2.0

//! LZMA1, decoded in one call with the output as the dictionary.
//!
//! The kernel's MicroLZMA decoder must be told the decoded length. Vendors' SquashFS images do not
//! record it: their streams stop at an end mark, or simply where the input does.
//!
//! | Module | Job |
//! |---|---|
//! | `range` | the range decoder |
//! | `model` | the probabilities, and the fields of a packet |

mod model;
mod range;

use super::{Error, Result, Until};
use crate::env::Buffer;
use model::{LiteralModel, Model, LITERAL_LEN, MIN_LENGTH, MODEL_LEN};
use range::{slot, Probability, RangeDecoder};

const DAMAGED: Error = Error::Corrupt("lzma stream is damaged");
const TOO_LONG: Error = Error::Corrupt("lzma stream is damaged or too long");

/// The distance that marks the end of a stream.
const END_MARK: u32 = u32::MAX;

/// States below this one follow a literal.
const FIRST_COPY_STATE: usize = 7;

/// How the bytes before a packet, and its position, select its probabilities.
#[derive(Clone, Copy)]
struct Contexts {
    lc: u32,
    /// The bits of `position << 8 | previous byte` that select a literal's probabilities.
    literal_mask: usize,
    literal_contexts: usize,
    position_mask: usize,
}

impl Contexts {
    fn new(properties: u8) -> Result<Self> {
        let (lc, lp, pb) = (properties % 9, properties / 9 % 5, properties / 45);
        if pb > 4 {
            return Err(Error::Corrupt("invalid lzma properties"));
        }
        if lc.saturating_add(lp) > 8 {
            return Err(Error::Limit("lzma lc + lp above 8"));
        }
        Ok(Self {
            lc: lc.into(),
            literal_mask: (0x100usize << lp).wrapping_sub(0x100 >> lc),
            literal_contexts: 1 << lc << lp,
            position_mask: (1usize << pb).wrapping_sub(1),
        })
    }

    #[inline(always)]
    fn literal_model<'a>(
        &self,
        literals: &'a mut [Probability],
        position: usize,
        previous: u8,
    ) -> Option<&'a mut LiteralModel> {
        let context = ((position << 8) | usize::from(previous)) & self.literal_mask;
        // The context is in units of 0x100 already.
        let start = context.wrapping_shl(self.lc).wrapping_mul(LITERAL_LEN >> 8);
        literals.get_mut(start..)?.first_chunk_mut()
    }
}

/// What the packets so far leave behind for the next.
#[derive(Default)]
struct History {
    /// Which of 12 patterns the last few packets' kinds follow.
    state: usize,
    /// The last four distances, each less one.
    recent: [u32; 4],
}

/// The decoder. Its tables, 16 KiB for the usual properties, are made when it is first used.
#[derive(Default)]
pub struct Lzma {
    probabilities: Buffer<Probability>,
}

impl Lzma {
    /// Decodes range-coder data that has no header, as [`Decode::decode`](super::Decode::decode).
    ///
    /// A stream with no end mark may end anywhere. If that is before the output is full, a few zero
    /// bytes may follow its last: nothing tells them from zeros that were encoded.
    pub fn decode(
        &mut self,
        properties: u8,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        let contexts = Contexts::new(properties)?;
        let [0, input @ ..] = input else {
            return Err(DAMAGED);
        };
        let (model, literals) = self.reset(contexts.literal_contexts)?;
        run(contexts, model, literals, input, output, until)
    }

    fn reset(&mut self, literal_contexts: usize) -> Result<(&mut Model, &mut [Probability])> {
        const SPARE: usize = MODEL_LEN + 0x100;

        let len = literal_contexts
            .saturating_mul(LITERAL_LEN)
            .saturating_add(SPARE);
        if self.probabilities.len() < len {
            self.probabilities = Buffer::new(len).ok_or(Error::NoMemory)?;
        }
        let used = self.probabilities.get_mut(..len).ok_or(Error::NoMemory)?;
        used.fill(range::EVEN);
        used.split_first_chunk_mut().ok_or(Error::NoMemory)
    }
}

/// Decodes packets until the output is full or the stream ends. Each but the last gives a byte.
#[inline(never)]
fn run(
    contexts: Contexts,
    model: &mut Model,
    literals: &mut [Probability],
    input: &[u8],
    output: &mut [u8],
    until: Until,
) -> Result<usize> {
    let mut coder = RangeDecoder::new(input).ok_or(DAMAGED)?;
    let mut history = History::default();
    let (mut done, mut previous) = (0usize, 0);
    loop {
        if coder.overran() {
            // Past its end, a whole stream gives literal zeros. The last of those needed more input.
            return if coder.may_end() && history.state < FIRST_COPY_STATE && previous == 0 {
                done.checked_sub(1).ok_or(DAMAGED)
            } else {
                Err(DAMAGED)
            };
        }
        if done >= output.len() && (until == Until::OutputFull || coder.may_end()) {
            return Ok(done);
        }
        let position = done & contexts.position_mask;
        let state = history.state;
        if !coder.choice(slot(model, model::IS_COPY | (state << 4) | position)) {
            let model = contexts
                .literal_model(literals, done, previous)
                .ok_or(DAMAGED)?;
            if state < FIRST_COPY_STATE {
                previous = coder.tree(model, 8) as u8;
                history.state = state.saturating_sub(3);
            } else {
                let from = (!(history.recent[0] as usize)).wrapping_add(done);
                let guess = *output.get(from).ok_or(DAMAGED)?;
                previous = model::literal_after_copy(&mut coder, model, guess);
                history.state = state.wrapping_sub(if state < 10 { 3 } else { 6 });
            }
            *output.get_mut(done).ok_or(TOO_LONG)? = previous;
            done = done.wrapping_add(1);
            continue;
        }

        let mut len = history
            .next_copy(&mut coder, model, position)
            .ok_or(DAMAGED)?;
        let distance = history.recent[0];
        if distance as usize >= done {
            let is_end = distance == END_MARK && coder.may_end() && !coder.overran();
            return if is_end { Ok(done) } else { Err(DAMAGED) };
        }
        let room = output.len().wrapping_sub(done);
        if len > room {
            if until == Until::StreamEnd {
                return Err(TOO_LONG);
            }
            len = room;
        }
        previous = copy(output, done, (distance as usize).wrapping_add(1), len).ok_or(DAMAGED)?;
        done = done.wrapping_add(len);
    }
}

impl History {
    /// Decodes a copy. Returns its length, and leaves its distance first among the recent ones.
    #[inline(always)]
    fn next_copy(
        &mut self,
        coder: &mut RangeDecoder<'_>,
        model: &mut Model,
        position: usize,
    ) -> Option<usize> {
        let state = self.state;
        let after_literal = state < FIRST_COPY_STATE;
        let [first, second, third, fourth] = self.recent;
        if !coder.choice(slot(model, model::IS_RECENT | state)) {
            self.state = if after_literal { 7 } else { 10 };
            let length = model::length(coder, model, model::NEW_LENGTHS, position)?;
            self.recent = [model::distance(coder, model, length)?, first, second, third];
            return Some(length.wrapping_add(MIN_LENGTH));
        }
        if !coder.choice(slot(model, model::IS_OLDER[0] | state)) {
            if !coder.choice(slot(
                model,
                model::IS_LONG.wrapping_add((state << 4) | position),
            )) {
                self.state = if after_literal { 9 } else { 11 };
                return Some(1);
            }
        } else if !coder.choice(slot(model, model::IS_OLDER[1] | state)) {
            self.recent = [second, first, third, fourth];
        } else if !coder.choice(slot(model, model::IS_OLDER[2] | state)) {
            self.recent = [third, first, second, fourth];
        } else {
            self.recent = [fourth, first, second, third];
        }
        self.state = if after_literal { 8 } else { 11 };
        Some(model::length(coder, model, model::RECENT_LENGTHS, position)?.wrapping_add(MIN_LENGTH))
    }
}

/// Repeats at `at` the `len` bytes from `distance` before it, and returns the last of them.
#[inline(always)]
fn copy(output: &mut [u8], at: usize, distance: usize, len: usize) -> Option<u8> {
    const WORD: usize = 8;

    let end = at.wrapping_add(len);
    if distance >= WORD && output.len().wrapping_sub(end) >= WORD {
        // Whole words, of which the last may run on into bytes that are yet to be decoded.
        let mut to = at;
        while to < end {
            let word: [u8; WORD] = *output.get(to.wrapping_sub(distance)..)?.first_chunk()?;
            *output.get_mut(to..)?.first_chunk_mut()? = word;
            to = to.wrapping_add(WORD);
        }
    } else if distance == 1 && len >= WORD {
        let (&mut byte, run) = output.get_mut(at.wrapping_sub(1)..end)?.split_first_mut()?;
        run.fill(byte);
    } else {
        for to in at..end {
            *output.get_mut(to)? = *output.get(to.wrapping_sub(distance))?;
        }
    }
    output.get(end.wrapping_sub(1)).copied()
}
