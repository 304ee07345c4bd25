// SPDX-License-Identifier: GPL-2.0

//! LZMA in all its wrappings, decoded in one call with the output as the dictionary.
//!
//! The kernel's decoder must be told the decoded length, which vendors' SquashFS images do not
//! record. It is also slower, as it keeps its state in memory so that it can stop at any byte.
//!
//! | Module | Job |
//! |---|---|
//! | `range` | the range decoder |
//! | `model` | the probabilities, and the fields of a packet |
//! | `packets` | packets to bytes |
//! | `chunks` | LZMA2 |
//! | `filters` | xz's branch and delta filters |
//! | `xz` | the `.xz` container |

mod chunks;
mod filters;
mod model;
mod packets;
mod range;
mod xz;

use super::{Error, Result, Until};
use crate::env::Buffer;
use model::{LITERAL_LEN, MODEL_LEN};
use packets::{Contexts, End, History, State};
use range::Probability;

const DAMAGED: Error = Error::Corrupt("lzma stream is damaged");

/// The decoder. Its tables, 16 KiB for the usual properties, are made when it is first used.
#[derive(Default)]
pub struct Lzma {
    probabilities: Buffer<Probability>,
    history: History,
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
        let end = match until {
            Until::StreamEnd => End::Found,
            Until::OutputFull => End::Cut,
        };
        self.reset(contexts)?;
        packets::run(self.state(contexts)?, input, output, 0, end)
    }

    /// Fills `output` from a [MicroLZMA](super::Codec::MicroLzma) stream.
    pub(super) fn decode_micro(
        &mut self,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        let (&inverted, input) = input.split_first().ok_or(DAMAGED)?;
        let contexts = Contexts::narrow(!inverted).ok_or(DAMAGED)?;
        let end = match until {
            Until::StreamEnd => End::Exact,
            Until::OutputFull => End::Cut,
        };
        self.reset(contexts)?;
        let len = packets::run(self.state(contexts)?, input, output, 0, end)?;
        (len == output.len()).then_some(len).ok_or(DAMAGED)
    }

    /// Forgets what the packets so far have taught.
    fn reset(&mut self, contexts: Contexts) -> Result {
        const SPARE: usize = MODEL_LEN + 0x100;

        let len = contexts
            .literal_contexts
            .saturating_mul(LITERAL_LEN)
            .saturating_add(SPARE);
        if self.probabilities.len() < len {
            self.probabilities = Buffer::new(len).ok_or(Error::NoMemory)?;
        }
        let used = self.probabilities.get_mut(..len).ok_or(Error::NoMemory)?;
        used.fill(range::EVEN);
        self.history = History::default();
        Ok(())
    }

    fn state(&mut self, contexts: Contexts) -> Result<State<'_>> {
        let (model, literals) = self
            .probabilities
            .split_first_chunk_mut()
            .ok_or(Error::NoMemory)?;
        Ok(State {
            contexts,
            model,
            literals,
            history: &mut self.history,
        })
    }
}
