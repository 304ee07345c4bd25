// SPDX-License-Identifier: GPL-2.0

//! What one mount counts and traces.

use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::sys::trace::Tracer;

/// Something that is counted.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// Reads that the devices have been asked for.
    Requests,
    /// Bytes asked of the devices.
    Fetched,
    /// Bytes that were fetched before anybody wanted them.
    Ahead,
    /// Those of them that have been wanted since.
    AheadUsed,
    /// Bytes that came out of a decoder.
    Decoded,
    /// Uses of the shared cache that needed no decoding.
    Hits,
    /// Operations that failed because of the image or its device.
    Errors,
    /// Nanoseconds spent in decoders.
    Decoding,
}

/// Why bytes are asked of a device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A reader wants them, or some of them.
    Miss,
    /// They lie around a miss.
    Around,
    /// A profile names them.
    Replay,
}

impl Purpose {
    fn name(self) -> &'static CStr {
        match self {
            Self::Miss => c"miss",
            Self::Around => c"around",
            Self::Replay => c"replay",
        }
    }
}

pub(super) struct Counters {
    values: [AtomicU64; Counter::Decoding as usize + 1],
    pub(super) tracer: Tracer,
}

impl Counters {
    /// For the mount with this major and minor number.
    pub(super) fn new(number: (u32, u32)) -> Self {
        Self {
            values: Default::default(),
            tracer: Tracer::new(number),
        }
    }

    #[inline]
    pub(super) fn add(&self, counter: Counter, amount: u64) {
        if let Some(value) = self.values.get(counter as usize) {
            value.fetch_add(amount, Relaxed);
        }
    }

    pub(super) fn get(&self, counter: Counter) -> u64 {
        let value = self.values.get(counter as usize);
        value.map_or(0, |value| value.load(Relaxed))
    }

    /// Notes that `bytes` are being asked of a device.
    #[inline]
    pub(super) fn request(&self, device: u16, bytes: &Range<u64>, purpose: Purpose) {
        self.add(Counter::Requests, 1);
        self.tracer.request(device, bytes, purpose.name());
    }
}
