// SPDX-License-Identifier: GPL-2.0

//! What to read into the cache of stored bytes beyond a miss, going by the misses before it.
//!
//! Threads share this state with no lock: a race only makes a guess worse.

use core::ops::Range;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::sys::PAGE;

/// The most that is read ahead of a stream.
const MAX_AHEAD: u64 = 256 << 10;

/// What is read around a miss, once misses have crowded there.
const NEIGHBOURHOOD: u64 = 64 << 10;

/// The credit that a second miss in a neighbourhood earns. A guess at a first miss spends one.
const EARNED: u32 = 3;

/// With no more credit than this nothing is read around, so opening one file reads only its path.
const RESERVE: u32 = 2 * EARNED;

/// Bounds the wrong guesses after the crowding has stopped.
const MAX_CREDIT: u32 = RESERVE + 8;

/// Who has missed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    /// One who may be at any place in a large file, which says nothing about the bytes around.
    Alone,
    /// One who wants an inode, a name or a small file. Its neighbours are from the same directory.
    InCrowd,
}

/// A run of misses that follow each other. Walking a tree makes several: inodes, names and data.
#[derive(Default)]
struct Stream {
    /// Where its last read ended.
    end: AtomicU64,
    /// How much it has read so far.
    len: AtomicU64,
}

#[derive(Default)]
pub(super) struct Foresight {
    streams: [Stream; 4],
    oldest_stream: AtomicUsize,
    /// The numbers, plus one, of the neighbourhoods that have had a miss lately.
    visited: [[AtomicU32; 16]; 4],
    credit: AtomicU32,
}

impl Foresight {
    /// The pages to read for those of `miss`.
    pub(super) fn widen(&self, miss: Range<u64>, reader: Reader) -> Range<u64> {
        let mut wanted = miss.clone();
        if reader == Reader::InCrowd && self.expects_crowd(miss.start / NEIGHBOURHOOD) {
            wanted.start -= miss.start % NEIGHBOURHOOD;
            wanted.end = miss.end.max(wanted.start + NEIGHBOURHOOD);
        }
        wanted.start..self.follow_stream(miss.start..wanted.end)
    }

    /// Notes a miss, and returns whether more are likely in its neighbourhood.
    fn expects_crowd(&self, neighbourhood: u64) -> bool {
        let credit = self.credit.load(Relaxed);
        let (left, expected) = match self.visit(neighbourhood) {
            true => ((credit + EARNED).min(MAX_CREDIT), credit >= RESERVE),
            false if credit > RESERVE => (credit - 1, true),
            false => return false,
        };
        self.credit.store(left, Relaxed);
        expected
    }

    /// Notes a miss, and returns whether the neighbourhood has had one before.
    fn visit(&self, neighbourhood: u64) -> bool {
        let visited = self.visited.as_flattened();
        let mark = (neighbourhood as u32).wrapping_add(1);
        let slot = visited.get(neighbourhood as usize % visited.len());
        slot.is_some_and(|slot| slot.swap(mark, Relaxed) == mark)
    }

    fn follow_stream(&self, miss: Range<u64>) -> u64 {
        let continued = self.streams.iter().find(|stream| {
            let gap = miss.start.checked_sub(stream.end.load(Relaxed));
            gap.is_some_and(|gap| gap <= stream.len.load(Relaxed) / 4)
        });
        let (stream, behind) = match continued {
            Some(stream) => (Some(stream), stream.len.load(Relaxed)),
            None => {
                let oldest = self.oldest_stream.fetch_add(1, Relaxed);
                (self.streams.get(oldest % self.streams.len()), 0)
            }
        };
        // Two neighbouring pages are often one record, and no sign of a stream.
        let end = match behind > PAGE {
            true => miss.end.max(miss.start + behind),
            false => miss.end,
        };
        if let Some(stream) = stream {
            stream.end.store(end, Relaxed);
            stream
                .len
                .store((behind + end - miss.start).min(MAX_AHEAD), Relaxed);
        }
        end
    }
}
