// SPDX-License-Identifier: GPL-2.0

//! A mount's devices and caches, as the formats and the planner see them.

use core::ops::Range;

use kernel::sync::Arc;

use super::pool::{Decoders, Pool, Stream};
use super::unit_cache::UnitCache;
use crate::codec::Codec;
use crate::format::{Error, Location, Result, Source, Unit};
use crate::read::counters::{Counter, Counters};
use crate::read::io::{Backing, Devices, Placement, Standbys};
use crate::read::plan::tuning::FORGET_STORED;
use crate::read::plan::{Locality, Storage};
use crate::read::recorder::Recorder;
use crate::sys::dax::Dax;
use crate::sys::folio::{Filled, Unfilled};
use crate::sys::landing::Span;
use crate::sys::memory::{without_fs_reclaim, Bytes};
use crate::sys::{task, PAGE};

/// An open image.
pub(crate) struct Image {
    pub(super) devices: Devices,
    pub(super) units: UnitCache,
    pool: Arc<Pool>,
    pub(in crate::read) counters: Arc<Counters>,
    /// Notes what is used of it.
    pub(crate) recorder: Recorder,
}

impl Image {
    pub(in crate::read) fn new(
        placement: Placement,
        pool: Arc<Pool>,
        standbys: &Standbys,
        counters: Arc<Counters>,
    ) -> Result<Self> {
        Ok(Self {
            units: UnitCache::new(&placement, counters.clone())?,
            devices: Devices::new(placement, standbys, &counters)?,
            pool,
            counters,
            recorder: Recorder::new()?,
        })
    }

    /// How many images, and other filesystems that stack, it is read through.
    pub(crate) fn depth(&self) -> usize {
        self.devices.depth
    }

    /// Whether any of its devices offers DAX.
    pub(crate) fn has_dax(&self) -> bool {
        self.devices.has_dax()
    }

    /// Where `len` bytes from `at` lie, if that is the start of a page on a DAX device.
    pub(in crate::read) fn dax(&self, at: Location, len: u64) -> Option<(&Dax, u64)> {
        let (backing, bytes) = self.devices.locate(at, len).ok()?;
        Some((backing.dax.as_ref()?, bytes.start)).filter(|_| bytes.start % PAGE == 0)
    }

    /// The source for inodes, directories and xattrs.
    #[inline]
    pub(crate) fn tree(&self) -> View<'_> {
        View {
            image: self,
            locality: Locality::High,
        }
    }

    /// The source for a file's extents and content.
    #[inline]
    pub(crate) fn content(&self) -> View<'_> {
        View {
            image: self,
            locality: Locality::Low,
        }
    }

    /// Adds to a counter.
    #[inline]
    pub(crate) fn count(&self, counter: Counter, amount: u64) {
        self.counters.add(counter, amount);
    }

    /// The value of a counter.
    pub(crate) fn counted(&self, counter: Counter) -> u64 {
        self.counters.get(counter)
    }

    /// How many reads its devices have under way.
    #[inline]
    pub(in crate::read) fn reads_under_way(&self) -> u32 {
        self.devices.reads_under_way()
    }

    /// The nanoseconds for which its devices have had reads under way.
    pub(crate) fn busy_time(&self) -> u64 {
        self.devices.busy_time()
    }

    /// How much is fetched around a miss.
    pub(crate) fn width(&self) -> u64 {
        self.devices.width()
    }

    /// Whether a replay is queued or running.
    pub(crate) fn is_replaying(&self) -> bool {
        self.devices.is_replaying()
    }

    /// Counts a replay in, or out. Nothing is fetched around a miss meanwhile.
    pub(crate) fn set_replaying(&self, is_replaying: bool) {
        self.devices.set_replaying(is_replaying);
    }

    /// The device that holds `len` bytes from `at`, and where they lie on it.
    #[inline]
    pub(in crate::read) fn locate_stored(
        &self,
        at: Location,
        len: u64,
    ) -> Result<(&Backing, Range<u64>)> {
        self.devices.locate(at, len)
    }

    /// Whether [`note_use`](Self::note_use) has anything to do.
    #[inline]
    pub(super) fn notes_uses(&self) -> bool {
        self.recorder.is_on() || self.counted(Counter::Ahead) != 0
    }

    /// Notes that stored bytes are about to be read. Returns their device, if it has fetched them ahead.
    pub(super) fn note_use(&self, at: Location, len: u64) -> Option<&Backing> {
        let (backing, bytes) = self.devices.locate(at, len).ok()?;
        self.recorder.note(|recording| recording.used(at, len));
        backing.note_use(&bytes).then_some(backing)
    }

    /// Has a block device fill the page that `take` gives from `at`, if it can.
    #[inline]
    pub(in crate::read) fn start_page(
        &self,
        at: Location,
        take: impl FnOnce() -> Option<Unfilled>,
    ) -> bool {
        let located = self
            .devices
            .locate(at, PAGE)
            .ok()
            .filter(|_| !self.notes_uses());
        located.is_some_and(|(backing, bytes)| backing.start_page(bytes, take).is_some())
    }

    /// Whether `unit` seems to be in the cache of decoded units, or on its way.
    #[inline]
    pub(in crate::read) fn has_decoded(&self, unit: &Unit) -> bool {
        self.units.holds(unit)
    }

    fn stream<'a>(&'a self, unit: &'a Unit, stored: &'a [u8]) -> Stream<'a> {
        Stream {
            unit,
            stored,
            counters: &self.counters,
        }
    }

    /// Decodes a unit whose stored bytes are at hand into the first `room` bytes of `span`.
    pub(super) fn decode(
        &self,
        unit: &Unit,
        stored: &[u8],
        span: &mut Span,
        room: usize,
    ) -> Result<usize> {
        self.pool
            .decode_into(&self.stream(unit, stored), span, room)
    }

    /// Fetches a unit's stored bytes, and decodes them.
    pub(super) fn fetch_and_decode(
        &self,
        unit: &Unit,
        span: &mut Span,
        room: usize,
    ) -> Result<usize> {
        let len = unit.stored_len as usize;
        if unit.scatter.is_none() {
            let (backing, range) = self.devices.locate(unit.start, unit.stored_len.into())?;
            if backing.block().is_some() {
                if range.start % PAGE + len as u64 > PAGE {
                    backing.prefetch(range.clone(), Locality::Low);
                }
                if let Some(stored) = backing.chunk(range.start, Locality::Low)?.get(..len) {
                    return self.decode(unit, stored, span, room);
                }
            }
        }
        let mut stored = Bytes::new(len).ok_or(Error::NoMemory)?;
        unit.gather(&mut stored, |at, run| {
            let (backing, range) = self.devices.locate(at, run.len() as u64)?;
            backing.read(range.start, run)
        })?;
        self.decode(unit, &stored, span, room)
    }

    /// Decodes a unit for the cache, after which nobody needs its stored bytes.
    fn decode_shared(&self, unit: &Unit, span: &mut Span) -> Result<usize> {
        let mut spared = None;
        unit.for_each_run(|at, len| {
            spared = self.note_use(at, len.into()).or(spared);
            let (backing, range) = self.devices.locate(at, len.into())?;
            backing.expect(range);
            Ok(())
        })?;
        spared.inspect(|backing| backing.saved_a_wait());
        let len = self.fetch_and_decode(unit, span, unit.decoded.capacity() as usize)?;
        let stored = unit.stored_len.into();
        if stored >= FORGET_STORED && unit.scatter.is_none() {
            let (backing, range) = self.devices.locate(unit.start, stored)?;
            backing.forget(range);
        }
        Ok(len)
    }
}

/// An [`Image`] as the planner sees it, for one window.
pub(in crate::read) struct Planned<'a> {
    pub(in crate::read) image: &'a Image,
    /// Set if nothing is to be fetched around the window.
    pub(in crate::read) is_narrow: bool,
}

impl Storage for Planned<'_> {
    #[inline]
    fn locate(&self, at: Location, len: u64) -> Option<Range<u64>> {
        Some(self.image.devices.locate(at, len).ok()?.1)
    }

    #[inline]
    fn is_block(&self, device: u16) -> bool {
        self.image
            .devices
            .get(device)
            .and_then(Backing::block)
            .is_some()
    }

    #[inline]
    fn can_read_into(&self, device: u16, bytes: &Range<u64>, target: &Range<u64>) -> bool {
        let block = self.image.devices.get(device).and_then(Backing::block);
        block.is_some_and(|block| block.can_read_into(target, bytes.start, bytes.end - bytes.start))
    }

    #[inline]
    fn has_stored(&self, device: u16, bytes: &Range<u64>) -> bool {
        self.image
            .devices
            .get(device)
            .is_some_and(|backing| backing.has_cached(bytes))
    }

    #[inline]
    fn reads_around(&self, device: u16) -> bool {
        self.image
            .devices
            .get(device)
            .is_some_and(Backing::reads_around)
    }

    #[inline]
    fn has_decoded(&self, unit: &Unit) -> bool {
        self.image.has_decoded(unit)
    }

    #[inline]
    fn keeps_stored(&self, device: u16) -> bool {
        self.image
            .devices
            .get(device)
            .is_some_and(Backing::keeps_stored)
    }

    #[inline]
    fn fetches_around(&self, device: u16) -> bool {
        !self.is_narrow
            && self
                .image
                .devices
                .get(device)
                .is_some_and(Backing::fetches_around)
    }
}

/// An [`Image`] as the [`Source`] that a format reads.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    image: &'a Image,
    locality: Locality,
}

impl Source for View<'_> {
    type Chunk = Filled;

    fn size(&self, device: u16) -> Option<u64> {
        Some(self.image.devices.get(device)?.len())
    }

    fn stored(&self, at: Location) -> Result<Filled> {
        task::pause()?;
        let (backing, range) = self.image.devices.locate(at, 1)?;
        if !self.image.recorder.is_on() {
            return backing.metadata(range.start, self.locality);
        }
        self.image.recorder.note(|recording| recording.used(at, 1));
        // A format would read on through a large folio, into pages that the profile lacks.
        let page = range.start..range.end.next_multiple_of(PAGE);
        let chunk = backing.metadata(range.start, self.locality)?;
        chunk.narrow(page).ok_or(Error::Truncated)
    }

    fn decoded(&self, unit: &Unit, offset: u32) -> Result<(Filled, u32)> {
        task::pause()?;
        let decode = |span: &mut Span| self.image.decode_shared(unit, span);
        self.image.units.get(unit, offset, decode)
    }

    fn decode_held(&self, unit: &Unit, stored: &[u8], output: &mut [u8]) -> Result<usize> {
        let stream = self.image.stream(unit, stored);
        without_fs_reclaim(|| self.image.pool.decode(&stream, output))
    }

    fn supports(&self, codec: Codec) -> bool {
        Decoders::supports(codec)
    }
}
