// SPDX-License-Identifier: GPL-2.0

//! Which stored bytes to fetch around a miss, on a device that is slow to answer.
//!
//! A program's start is a chain of misses, each of which waits for the device. Fetching as much as
//! the device could have sent during that wait at most doubles it, and often saves the next ones.
//!
//! Whoever wants a page of a region waits for all of its request. A throttled cgroup can send far less
//! than the device, so the timings are those of one cgroup, and regions grow only as they prove quick.
//!
//! Threads share this state with no lock: a race only makes a guess worse.

use core::ops::Range;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::tuning::{
    AROUND_CREDIT, AROUND_GROWTH, AROUND_MEMORY_SHARE, AROUND_RETRY, AROUND_WIDTHS, LATENCY_READ,
    LATENCY_SAMPLES, MAX_REQUEST, SLOW_MICROSECONDS,
};

/// A shorter read counts as this long.
const MIN_READ: u64 = 4 << 10;

/// To a power of two, or 0. objtool does not know the panic of a plain `ilog2`.
fn round_down(bytes: u64) -> u64 {
    bytes.checked_ilog2().map_or(0, |bits| 1 << bits)
}

/// How wide to fetch around the misses of one device.
pub struct FetchAround {
    /// The width that was asked for, in place of a measured one. 0 is off.
    fixed: Option<u64>,
    /// The I/O cgroup whose reads have been timed.
    cgroup: AtomicUsize,
    /// The bytes and the microseconds of the latest short reads.
    short_reads: [(AtomicU32, AtomicU32); LATENCY_SAMPLES],
    samples: AtomicU32,
    /// The bytes that the device sends in the time that it takes to answer, or 0 until a longer
    /// read has shown that.
    reach: AtomicU64,
    width: AtomicU64,
    /// How many more regions may be fetched before one has to save a wait.
    credit: AtomicU32,
    misses: AtomicU32,
}

impl FetchAround {
    /// With no `fixed` width, the device counts as fast until it has been seen to be slow.
    pub fn new(fixed: Option<u64>) -> Self {
        Self {
            fixed,
            cgroup: AtomicUsize::new(0),
            short_reads: Default::default(),
            samples: AtomicU32::new(0),
            reach: AtomicU64::new(0),
            width: AtomicU64::new(fixed.unwrap_or(0)),
            credit: AtomicU32::new(AROUND_CREDIT),
            misses: AtomicU32::new(0),
        }
    }

    /// The size of the regions that suit the device, or 0.
    #[inline]
    pub fn width(&self) -> u64 {
        self.width.load(Relaxed)
    }

    /// The fewest bytes and microseconds among the latest short reads. A busy CPU or a queue can
    /// only add to the time.
    fn least(&self) -> (u64, u32) {
        let reads = self.short_reads.iter();
        let bytes = reads.clone().map(|read| read.0.load(Relaxed)).min();
        let latency = reads.map(|read| read.1.load(Relaxed)).min();
        (bytes.unwrap_or(0).into(), latency.unwrap_or(0))
    }

    /// Notes that a request is being made for the I/O `cgroup`. If the device has been idle since the
    /// last one, `sample` has the bytes and the microseconds of its busy period before that.
    #[inline]
    pub fn note_request(&self, sample: Option<(u64, u32)>, cgroup: impl FnOnce() -> usize) {
        let is_slow = sample.is_some_and(|(_, microseconds)| microseconds >= SLOW_MICROSECONDS);
        if self.fixed.is_some() {
            return;
        }
        if is_slow || self.width() != 0 {
            let cgroup = cgroup();
            if self.cgroup.swap(cgroup, Relaxed) != cgroup {
                return self.start_over();
            }
        }
        if let Some((bytes, microseconds)) = sample {
            self.observe(bytes, microseconds);
        }
    }

    fn start_over(&self) {
        self.short_reads
            .iter()
            .for_each(|read| read.1.store(0, Relaxed));
        self.reach.store(0, Relaxed);
        self.width.store(0, Relaxed);
        self.misses.store(0, Relaxed);
    }

    /// Notes that an idle device took this long to send `bytes`.
    pub fn observe(&self, bytes: u64, microseconds: u32) {
        let (least, latency) = self.least();
        let is_longer = latency >= SLOW_MICROSECONDS && bytes >= least * AROUND_GROWTH / 2;
        if is_longer && microseconds >= latency / 2 {
            let sending = u64::from(microseconds.saturating_sub(latency)).max(1);
            let proven = bytes.saturating_mul(AROUND_GROWTH);
            let seen = (bytes.saturating_mul(latency.into()) / sending).min(proven);
            // One slow read may have waited for somebody else's, and a short one disproves nothing.
            let reach = self.reach.load(Relaxed);
            let kept = if proven < reach { reach } else { reach / 2 };
            self.reach
                .store(seen.max(kept).clamp(1, *AROUND_WIDTHS.end()), Relaxed);
        } else if bytes <= LATENCY_READ || microseconds < latency {
            let slot = self.samples.fetch_add(1, Relaxed) as usize % LATENCY_SAMPLES;
            if let Some(read) = self.short_reads.get(slot) {
                read.0
                    .store(bytes.clamp(MIN_READ, LATENCY_READ) as u32, Relaxed);
                read.1.store(microseconds, Relaxed);
            }
        }
        self.width
            .store(self.fixed.unwrap_or_else(|| self.measured()), Relaxed);
    }

    fn measured(&self) -> u64 {
        let ((least, latency), narrowest) = (self.least(), *AROUND_WIDTHS.start());
        match self.reach.load(Relaxed) {
            _ if latency < SLOW_MICROSECONDS => 0,
            0 => narrowest.min(round_down(least.max(MIN_READ) * AROUND_GROWTH)),
            reach if reach < narrowest / 2 => 0,
            reach => narrowest.max(round_down(reach + reach / 2)),
        }
    }

    /// The regions that hold `miss`, if they are to be fetched. The device has that many `reads` under
    /// way, and `memory` gives the bytes that the reader may use.
    pub fn regions(
        &self,
        miss: &Range<u64>,
        reads: u32,
        memory: impl FnOnce() -> u64,
    ) -> Option<Range<u64>> {
        let width = Some(self.width()).filter(|&width| width != 0)?;
        let is_retry = self.misses.fetch_add(1, Relaxed) % AROUND_RETRY == 0;
        let credit = self.credit.load(Relaxed);
        if credit == 0 && !is_retry {
            return None;
        }
        self.credit.store(credit.saturating_sub(1), Relaxed);
        let affordable = round_down(memory() / AROUND_MEMORY_SHARE);
        // What is being read cannot be reclaimed.
        let is_full = u64::from(reads) * MAX_REQUEST >= affordable * u64::from(AROUND_CREDIT);
        if is_full || affordable < self.fixed.unwrap_or(u64::MAX).min(*AROUND_WIDTHS.start()) {
            return None;
        }
        let width = width.min(affordable);
        Some(miss.start - miss.start % width..miss.end.checked_next_multiple_of(width)?)
    }

    /// Whether the regions that were given last are worth a wait, to time them. That is so while
    /// nothing is known of the device's rate, and now and then if only a wait can tell it.
    pub fn wants_timing(&self, takes_a_wait: bool) -> bool {
        let misses = self.misses.load(Relaxed);
        // It takes three regions to grow from a page to the widest.
        let is_due = takes_a_wait && (misses <= 3 || misses % AROUND_RETRY == 1);
        self.fixed.is_none() && (is_due || self.reach.load(Relaxed) == 0)
    }

    /// Notes that a read has found its bytes fetched ahead.
    pub fn saved_a_wait(&self) {
        let credit = self.credit.load(Relaxed);
        self.credit.store(AROUND_CREDIT.min(credit + 1), Relaxed);
    }
}
