// SPDX-License-Identifier: GPL-2.0

//! What to read into the cache of stored bytes beyond a miss, going by the misses before it.
//!
//! Threads share this state with no lock: a race only makes a guess worse.

use core::ops::Range;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::tuning::{
    CREDIT_EARNED, MAX_CREDIT, MAX_STREAM_AHEAD, MIN_CREDIT, READ_AROUND, REGIONS, STREAMS,
};

/// What a miss says about the bytes around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locality {
    /// Nothing: it may be at any place in a large file.
    Low,
    /// It is for an inode, a name or a small file, whose neighbours are from the same directory.
    High,
}

/// A run of misses that follow each other.
#[derive(Default)]
struct Stream {
    /// Where its last read ended.
    end: AtomicU64,
    /// How much it has read so far.
    len: AtomicU64,
}

/// The recent misses of one device.
pub struct ReadAround {
    streams: [Stream; STREAMS],
    oldest_stream: AtomicUsize,
    /// The numbers, plus one, of the regions that have had a miss lately.
    regions: [AtomicU32; REGIONS],
    credit: AtomicU32,
}

impl Default for ReadAround {
    fn default() -> Self {
        Self {
            streams: Default::default(),
            oldest_stream: AtomicUsize::new(0),
            regions: [const { AtomicU32::new(0) }; REGIONS],
            credit: AtomicU32::new(0),
        }
    }
}

impl ReadAround {
    /// The pages to read for those of `miss`.
    pub fn widen(&self, miss: Range<u64>, locality: Locality, page: u64) -> Range<u64> {
        let mut wanted = miss.clone();
        if locality == Locality::High && self.expects_more(miss.start / READ_AROUND) {
            wanted.start -= miss.start % READ_AROUND;
            wanted.end = miss.end.max(wanted.start + READ_AROUND);
        }
        wanted.start..self.follow_stream(miss.start..wanted.end, page)
    }

    /// Whether misses have crowded.
    pub fn has_credit(&self) -> bool {
        self.credit.load(Relaxed) >= MIN_CREDIT
    }

    /// Notes a miss, and returns whether more are likely in its region.
    fn expects_more(&self, region: u64) -> bool {
        let credit = self.credit.load(Relaxed);
        let (left, expected) = match self.visit(region) {
            true => (credit + CREDIT_EARNED, credit >= MIN_CREDIT),
            false if credit > MIN_CREDIT => (credit - 1, true),
            false => return false,
        };
        self.credit.store(left.min(MAX_CREDIT), Relaxed);
        expected
    }

    /// Notes a miss, and returns whether the region has had one before.
    fn visit(&self, region: u64) -> bool {
        let mark = (region as u32).wrapping_add(1);
        let slot = self.regions.get(region as usize % REGIONS);
        slot.is_some_and(|slot| slot.swap(mark, Relaxed) == mark)
    }

    fn follow_stream(&self, miss: Range<u64>, page: u64) -> u64 {
        let continued = self.streams.iter().find(|stream| {
            let gap = miss.start.checked_sub(stream.end.load(Relaxed));
            gap.is_some_and(|gap| gap <= stream.len.load(Relaxed) / 4)
        });
        let (stream, behind) = match continued {
            Some(stream) => (Some(stream), stream.len.load(Relaxed)),
            None => {
                let oldest = self.oldest_stream.fetch_add(1, Relaxed);
                (self.streams.get(oldest % STREAMS), 0)
            }
        };
        // Two neighbouring pages are often one record, and no sign of a stream.
        let end = match behind > page {
            true => miss.end.max(miss.start + behind),
            false => miss.end,
        };
        if let Some(stream) = stream {
            let len = behind + (end - miss.start);
            stream.end.store(end, Relaxed);
            stream.len.store(len.min(MAX_STREAM_AHEAD), Relaxed);
        }
        end
    }
}
