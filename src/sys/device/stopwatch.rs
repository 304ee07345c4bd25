// SPDX-License-Identifier: GPL-2.0

//! Timing the periods in which a device has reads of ours under way.
//!
//! Any context may use it, so it has no lock: a race only spoils one period's figures.

use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::sys::task;

/// In place of a period's bytes, once they say nothing about the device's speed.
const SPOILED: u32 = u32::MAX;

/// The busy periods of one device.
#[derive(Default)]
pub(crate) struct Stopwatch {
    reads: AtomicU32,
    /// Of the current period: when it began, its bytes, and whether any of its reads has ended.
    start: AtomicU64,
    bytes: AtomicU32,
    ended: AtomicBool,
    /// The bytes and the microseconds of the last period, until they are taken.
    sample: AtomicU64,
    total: AtomicU64,
}

impl Stopwatch {
    /// Notes the start of a read of `bytes`, or of a wait for one that began earlier.
    #[inline]
    pub(crate) fn start(&self, bytes: Option<u64>) {
        let bytes = bytes.and_then(|bytes| bytes.try_into().ok());
        let before = match self.reads.fetch_add(1, Relaxed) {
            0 => {
                self.start.store(task::nanoseconds(), Relaxed);
                self.ended.store(false, Relaxed);
                0
            }
            // The period would have the device's latency twice.
            _ if self.ended.load(Relaxed) => SPOILED,
            _ => self.bytes.load(Relaxed),
        };
        (self.bytes).store(before.saturating_add(bytes.unwrap_or(SPOILED)), Relaxed);
    }

    /// Notes the end of one.
    #[inline]
    pub(crate) fn stop(&self) {
        let (start, bytes) = (self.start.load(Relaxed), self.bytes.load(Relaxed));
        self.ended.store(true, Relaxed);
        if self.reads.fetch_sub(1, Relaxed) != 1 {
            return;
        }
        let time = task::nanoseconds().saturating_sub(start);
        self.total.fetch_add(time, Relaxed);
        if bytes != SPOILED {
            let microseconds = (time / 1000).min(u32::MAX.into());
            (self.sample).store((u64::from(bytes) << 32) | microseconds, Relaxed);
        }
    }

    /// The bytes and the microseconds of the last period whose reads all began together, once.
    #[inline]
    pub(crate) fn take_sample(&self) -> Option<(u64, u32)> {
        let sample = Some(self.sample.swap(0, Relaxed)).filter(|&it| it != 0)?;
        Some((sample >> 32, sample as u32))
    }

    /// How many reads are under way.
    #[inline]
    pub(crate) fn reads(&self) -> u32 {
        self.reads.load(Relaxed)
    }

    /// The nanoseconds of all the periods. That of a stalled or saturated device does not end.
    pub(crate) fn total(&self) -> u64 {
        let ended = self.total.load(Relaxed);
        match self.reads() {
            0 => ended,
            _ => ended + task::nanoseconds().saturating_sub(self.start.load(Relaxed)),
        }
    }
}
