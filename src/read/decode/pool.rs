// SPDX-License-Identifier: GPL-2.0

//! Decoder state, pooled across all mounts: made on demand, and given back under memory pressure.

use kernel::prelude::*;
use kernel::sync::{new_mutex, new_spinlock, Arc, Mutex, SpinLock};

use super::library::KernelLibrary;
use crate::codec::{self, copy_prefix, Codec, Decode, Inflater, Until};
use crate::format::{Error, Result, Unit};
use crate::read::counters::{Counter, Counters};
use crate::read::plan::tuning::{MAX_BOUNCE, MAX_IDLE_DECODERS};
use crate::sys::landing::Span;
use crate::sys::memory::Bytes;
use crate::sys::shrinker::Shrink;
use crate::sys::{errno, params, task};

pub(super) type Decoders = codec::Decoders<KernelLibrary>;

/// The failure for what no image can bring about: a plan or a decoder that contradicts itself.
#[cold]
pub(super) fn inconsistency() -> Error {
    Error::System(errno::inconsistent())
}

/// What one thread needs to decode.
struct Workspace {
    decoders: Decoders,
    /// Takes the output for folios that lie apart.
    bounce: Option<Bytes>,
}

impl Workspace {
    fn new() -> kernel::error::Result<KBox<Self>> {
        let decoders = Decoders::new(KernelLibrary::default());
        let bounce = None;
        Ok(KBox::new(Self { decoders, bounce }, GFP_KERNEL)?)
    }

    /// Decodes into the bounce buffer, and copies that to `span`.
    fn bounce(&mut self, stream: &Stream<'_>, span: &mut Span, room: usize) -> Result<usize> {
        if self.bounce.as_ref().map_or(0, |bytes| bytes.len()) < room {
            self.bounce = None;
            self.bounce = Bytes::if_easy(room.next_power_of_two());
        }
        let bounce = self.bounce.as_mut().and_then(|bytes| bytes.get_mut(..room));
        let bounce = bounce.ok_or(Error::NoMemory)?;
        let len = stream.run(&mut self.decoders, bounce)?;
        let mut rest = bounce.get(..len).ok_or_else(inconsistency)?;
        span.fill_pieces(|_, piece| {
            rest = rest.get(copy_prefix(piece, rest)..).unwrap_or_default();
            Ok::<_, Error>(())
        })?;
        Ok(len)
    }
}

/// A unit whose stored bytes are at hand.
pub(super) struct Stream<'a> {
    pub(super) unit: &'a Unit,
    pub(super) stored: &'a [u8],
    pub(super) counters: &'a Counters,
}

impl Stream<'_> {
    fn run(&self, decoders: &mut Decoders, output: &mut [u8]) -> Result<usize> {
        decoders.inflater = match params::kernel_inflate() {
            true => Inflater::Library,
            false => Inflater::Fast,
        };
        let start = task::nanoseconds();
        let len = self.unit.decode(decoders, self.stored, output)?;
        let time = task::nanoseconds().wrapping_sub(start);
        self.counters.add(Counter::Decoding, time);
        self.counters.add(Counter::Decoded, len as u64);
        let (offset, stored) = (self.unit.start.offset, self.unit.stored_len);
        self.counters
            .tracer
            .decode(offset, stored, len as u32, time);
        Ok(len)
    }
}

/// A stack, so that the decoder in use is the one that is warm in the CPU's cache.
#[derive(Default)]
struct Idle {
    decoders: [Option<KBox<Workspace>>; MAX_IDLE_DECODERS],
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
    #[inline(never)]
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
    pub(super) fn decode(&self, stream: &Stream<'_>, output: &mut [u8]) -> Result<usize> {
        match self.with_workspace(|workspace| stream.run(&mut workspace.decoders, output)) {
            Err(Error::NoMemory) => stream.run(&mut self.reserve.lock(), output),
            result => result,
        }
    }

    /// The same, into the first `room` bytes of `span`.
    pub(super) fn decode_into(
        &self,
        stream: &Stream<'_>,
        span: &mut Span,
        room: usize,
    ) -> Result<usize> {
        if room as u64 <= MAX_BOUNCE && !span.is_contiguous() {
            match self.with_workspace(|workspace| workspace.bounce(stream, span, room)) {
                Err(Error::NoMemory) => {}
                result => return result,
            }
        }
        self.decode(
            stream,
            span.map()?.get_mut(..room).ok_or_else(inconsistency)?,
        )
    }

    fn with_workspace(&self, work: impl FnOnce(&mut Workspace) -> Result<usize>) -> Result<usize> {
        let mut workspace = self.take().map_or_else(Workspace::new, Ok)?;
        let result = work(&mut workspace);
        drop(self.put(workspace));
        result
    }

    fn take(&self) -> Option<KBox<Workspace>> {
        let mut idle = self.idle.lock();
        let top = idle.count.checked_sub(1)?;
        idle.count = top;
        idle.decoders.get_mut(top)?.take()
    }

    /// Hands back what there is no room for, to be freed outside the lock.
    fn put(&self, decoders: KBox<Workspace>) -> Option<KBox<Workspace>> {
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
