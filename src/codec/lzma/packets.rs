// SPDX-License-Identifier: GPL-2.0

//! The loop that turns LZMA's packets into bytes.

use super::model::{self, LiteralModel, Model, LITERAL_LEN, MIN_LENGTH};
use super::range::{slot, Probability, RangeDecoder};
use super::{Error, Result, DAMAGED};

pub(super) const TOO_LONG: Error = Error::Corrupt("lzma stream is damaged or too long");

/// The distance that marks the end of a stream.
const END_MARK: u32 = u32::MAX;

/// What is left of that distance if the stream lacks its last four or five bytes. The `7z` writers
/// of SquashFS 2 leave the four bytes of their own header out of a block's length.
const CUT_END_MARK: u32 = END_MARK << 16;

/// States below this one follow a literal.
const FIRST_COPY_STATE: usize = 7;

/// Where decoding stops.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// At an end mark, or where the encoder may have stopped.
    Found,
    /// At the end of the output, wherever the stream has got to.
    Cut,
    /// At the end of the output, which must be that of the input too.
    Exact,
}

/// How the bytes before a packet, and its position, select its probabilities.
#[derive(Clone, Copy)]
pub(super) struct Contexts {
    lc: u32,
    /// The bits of `position << 8 | previous byte` that select a literal's probabilities.
    literal_mask: usize,
    pub(super) literal_contexts: usize,
    position_mask: usize,
}

impl Contexts {
    pub(super) fn new(properties: u8) -> Result<Self> {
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

    /// As [`new`](Self::new), for LZMA2 and MicroLZMA, where `lc + lp` is at most 4.
    pub(super) fn narrow(properties: u8) -> Option<Self> {
        Self::new(properties)
            .ok()
            .filter(|contexts| contexts.literal_contexts <= 1 << 4)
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
#[derive(Clone, Copy, Default)]
pub(super) struct History {
    /// Which of 12 patterns the last few packets' kinds follow.
    state: usize,
    /// The last four distances, each less one.
    recent: [u32; 4],
}

/// All that a stream has learnt so far.
pub(super) struct State<'a> {
    pub(super) contexts: Contexts,
    pub(super) model: &'a mut Model,
    pub(super) literals: &'a mut [Probability],
    pub(super) history: &'a mut History,
}

/// Decodes packets into `output` from `done` on, and returns where they end. Each but the last
/// gives a byte. `input` lacks the range coder's first byte, which carries nothing.
#[inline(never)]
pub(super) fn run(
    State {
        contexts,
        model,
        literals,
        history: kept,
    }: State<'_>,
    input: &[u8],
    output: &mut [u8],
    mut done: usize,
    end: End,
) -> Result<usize> {
    let mut coder = RangeDecoder::new(input).ok_or(DAMAGED)?;
    // A copy, so that it can live in registers.
    let mut history = *kept;
    let mut previous = output.get(done.wrapping_sub(1)).copied().unwrap_or(0);
    loop {
        if coder.overran() {
            // Past its end, a whole stream gives literal zeros. The last of those needed more input.
            let is_whole = coder.may_end() && history.state < FIRST_COPY_STATE && previous == 0;
            let len = done
                .checked_sub(1)
                .filter(|_| is_whole && end != End::Exact);
            return len.ok_or(DAMAGED);
        }
        if done >= output.len() {
            *kept = history;
            match end {
                End::Found if !coder.may_end() => {}
                End::Exact if !coder.is_spent() => return Err(TOO_LONG),
                _ => return Ok(done),
            }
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
            let is_end = match coder.overran() {
                false => distance == END_MARK && coder.may_end(),
                true => distance >= CUT_END_MARK && len == MIN_LENGTH,
            };
            return if is_end && end != End::Exact {
                Ok(done)
            } else {
                Err(DAMAGED)
            };
        }
        let room = output.len().wrapping_sub(done);
        if len > room {
            if end != End::Cut {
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
