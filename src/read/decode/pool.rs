// SPDX-License-Identifier: GPL-2.0

//! Decoder state, pooled across all mounts: made on demand, and given back under memory pressure.

use kernel::prelude::*;
use kernel::sync::{new_mutex, new_spinlock, Arc, Mutex, SpinLock};

use super::library::KernelLibrary;
use crate::codec::{self, Codec, Decode, Inflater, Until};
use crate::format::{Error, Result, Unit};
use crate::read::plan::tuning::MAX_IDLE_DECODERS;
use crate::sys::params;
use crate::sys::shrinker::Shrink;

pub(super) type Decoders = codec::Decoders<KernelLibrary>;

/// A stack, so that the decoder in use is the one that is warm in the CPU's cache.
#[derive(Default)]
struct Idle {
    decoders: [Option<KBox<Decoders>>; MAX_IDLE_DECODERS],
    count: usize,
}

#[pin_data]
pub(in crate::read) struct Pool {
    #[pin]
    idle: SpinLock<Idle>,
    /// Has its state already, so that a read goes on when no more can be allocated.
    #[pin]
    reserve: Mutex<KBox<Decoders>>,
}

impl Pool {
    pub(in crate::read) fn new() -> kernel::error::Result<Arc<Self>> {
        let mut reserve = KBox::new(Decoders::new(KernelLibrary::default()), GFP_KERNEL)?;
        let lzma = Codec::Lzma { properties: 0x5d };
        for codec in [Codec::Deflate, Codec::Xz, Codec::Zstd, lzma] {
            // A decoder makes its state before it finds that the stream is invalid.
            if reserve.decode(codec, &[0; 8], &mut [0], Until::StreamEnd) == Err(Error::NoMemory) {
                return Err(ENOMEM);
            }
        }
        let pool = pin_init!(Self {
            idle <- new_spinlock!(Idle::default()),
            reserve <- new_mutex!(reserve),
        });
        Arc::pin_init(pool, GFP_KERNEL)
    }

    /// See [`Unit::decode`].
    pub(super) fn decode(&self, unit: &Unit, stored: &[u8], output: &mut [u8]) -> Result<usize> {
        let mut decode = |decoders: &mut Decoders| {
            decoders.inflater = match params::kernel_inflate() {
                true => Inflater::Library,
                false => Inflater::Fast,
            };
            unit.decode(decoders, stored, output)
        };
        let make = || KBox::new(Decoders::new(KernelLibrary::default()), GFP_KERNEL).ok();
        if let Some(mut decoders) = self.take().or_else(make) {
            let result = decode(&mut decoders);
            drop(self.put(decoders));
            if result != Err(Error::NoMemory) {
                return result;
            }
        }
        decode(&mut self.reserve.lock())
    }

    fn take(&self) -> Option<KBox<Decoders>> {
        let mut idle = self.idle.lock();
        let top = idle.count.checked_sub(1)?;
        idle.count = top;
        idle.decoders.get_mut(top)?.take()
    }

    /// Hands back what there is no room for, to be freed outside the lock.
    fn put(&self, decoders: KBox<Decoders>) -> Option<KBox<Decoders>> {
        let idle = &mut *self.idle.lock();
        let Some(slot) = idle.decoders.get_mut(idle.count) else {
            return Some(decoders);
        };
        idle.count += 1;
        slot.replace(decoders)
    }
}

impl Shrink for Pool {
    fn count(&self) -> usize {
        self.idle.lock().count
    }

    fn shrink(&self, wanted: usize) -> usize {
        (0..wanted).map_while(|_| self.take()).count()
    }
}
