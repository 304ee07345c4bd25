// SPDX-License-Identifier: GPL-2.0

//! Which stored bytes to fetch around a miss, on a device that is slow to answer.
//!
//! A program's start is a chain of misses, each of which waits for the device. Fetching as much as
//! the device could have sent during that wait at most doubles it, and often saves the next ones.
//!
//! Threads share this state with no lock: a race only makes a guess worse.

use core::ops::Range;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::tuning::{
    AROUND_CREDIT, AROUND_MEMORY_SHARE, AROUND_RETRY, AROUND_WIDTHS, LATENCY_READ, LATENCY_SAMPLES,
    SLOW_MICROSECONDS,
};

/// How wide to fetch around the misses of one device.
pub struct FetchAround {
    /// The width that was asked for, in place of a measured one. 0 is off.
    fixed: Option<u64>,
    /// The microseconds that the latest short reads took.
    latencies: [AtomicU32; LATENCY_SAMPLES],
    samples: AtomicU32,
    /// The bytes that the device sends in the time that it takes to answer.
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
            latencies: Default::default(),
            samples: AtomicU32::new(0),
            reach: AtomicU64::new(*AROUND_WIDTHS.start()),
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

    /// The least that a short read has taken lately, in microseconds. A busy CPU or a queue can
    /// only add to that.
    pub fn latency(&self) -> u32 {
        let latencies = self.latencies.iter().map(|it| it.load(Relaxed));
        latencies.min().unwrap_or(0)
    }

    /// Notes that an idle device took this long to send `bytes`.
    pub fn observe(&self, bytes: u64, microseconds: u32) {
        let mut latency = self.latency();
        if bytes <= LATENCY_READ || microseconds < latency {
            let slot = self.samples.fetch_add(1, Relaxed) as usize % LATENCY_SAMPLES;
            if let Some(slot) = self.latencies.get(slot) {
                slot.store(microseconds, Relaxed);
            }
            latency = self.latency();
        } else if latency >= SLOW_MICROSECONDS {
            let sending = u64::from(microseconds - latency).max(1);
            let seen = (bytes.saturating_mul(latency.into()) / sending).min(*AROUND_WIDTHS.end());
            // One slow read may have waited for somebody else's.
            let reach = self.reach.load(Relaxed);
            self.reach.store(seen.max(reach - reach / 4), Relaxed);
        }
        let reach = self.reach.load(Relaxed);
        let measured = match latency >= SLOW_MICROSECONDS && reach >= AROUND_WIDTHS.start() / 2 {
            true => (1 << (reach + reach / 2).ilog2()).max(*AROUND_WIDTHS.start()),
            false => 0,
        };
        self.width.store(self.fixed.unwrap_or(measured), Relaxed);
    }

    /// The regions that hold `miss`, if they are to be fetched. `memory` gives the bytes that the
    /// reader may use.
    pub fn regions(&self, miss: &Range<u64>, memory: impl FnOnce() -> u64) -> Option<Range<u64>> {
        let width = Some(self.width()).filter(|&width| width != 0)?;
        let is_retry = self.misses.fetch_add(1, Relaxed) % AROUND_RETRY == 0;
        let spend = |credit: u32| credit.checked_sub(1);
        if self.credit.fetch_update(Relaxed, Relaxed, spend).is_err() && !is_retry {
            return None;
        }
        let affordable: u64 = 1 << (memory() / AROUND_MEMORY_SHARE).checked_ilog2()?;
        if affordable < width.min(*AROUND_WIDTHS.start()) {
            return None;
        }
        let width = width.min(affordable);
        Some(miss.start - miss.start % width..miss.end.checked_next_multiple_of(width)?)
    }

    /// Whether the regions that were given last should be timed, where that costs a wait.
    pub fn wants_timing(&self) -> bool {
        self.fixed.is_none() && self.misses.load(Relaxed) % AROUND_RETRY == 1
    }

    /// Notes that a read has found its bytes fetched ahead.
    pub fn saved_a_wait(&self) {
        let earn = |credit| (credit < AROUND_CREDIT).then_some(credit + 1);
        let _ = self.credit.fetch_update(Relaxed, Relaxed, earn);
    }
}
