// SPDX-License-Identifier: GPL-2.0

//! The route of each step, and the I/O that starts before any of them runs.
//!
//! A request is only ever a head start. A step that has none, or whose request could not be
//! started, reads for itself when it runs, and reports its own error.

use core::ops::Range;

use super::cover::Cover;
use super::read_around::Locality;
use super::readahead::Kind;
use super::step::{Route, Step};
use super::tuning::{
    MAX_AMPLIFICATION, MAX_REQUEST, PACKED_REQUEST, PACKED_UNIT, SHORT_REQUEST, SMALL_FILE,
    TINY_UNIT,
};
use crate::env::SmallVec;
use crate::format::{Data, Location, Unit};

/// What the planner asks about a mount's devices and caches. Asking changes nothing.
pub trait Storage {
    /// Where `len` bytes from `at` lie on their device, if it has them all. The other methods, and
    /// requests, use such ranges.
    fn locate(&self, at: Location, len: u64) -> Option<Range<u64>>;

    /// Whether the device is a block device. Any other is a file, which has a cache of its own.
    fn is_block(&self, device: u16) -> bool;

    /// Whether the device can put `bytes` straight into `target` of a file.
    fn can_read_into(&self, device: u16, bytes: &Range<u64>, target: &Range<u64>) -> bool;

    /// Whether `bytes` seem to be in the cache of stored bytes, or on their way.
    fn has_stored(&self, device: u16, bytes: &Range<u64>) -> bool;

    /// Whether misses in that cache have crowded, so that it reads around them.
    fn reads_around(&self, device: u16) -> bool;

    /// Whether `unit` seems to be in the cache of decoded units, or on its way.
    fn has_decoded(&self, unit: &Unit) -> bool;

    /// Whether the cache of stored bytes may have any part of a file, as bytes are fetched ahead.
    fn keeps_stored(&self, _device: u16) -> bool {
        false
    }

    /// Whether the bytes around this window's are to be fetched too. Its own then go to the same
    /// cache, where its neighbours find the pages that they share.
    fn fetches_around(&self, _device: u16) -> bool {
        false
    }
}

/// Where a request puts its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// A buffer of its own, for the steps with these numbers.
    Buffer(Range<usize>),
    /// The cache of stored bytes, which skips what it has and may read around the rest.
    Cache(Locality),
    /// The page cache of the file that the device is.
    ImageFile,
}

/// A read from a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// As in a [`Location`].
    pub device: u16,
    /// The first byte is on the device. Only a request for the cache may reach past its end.
    pub bytes: Range<u64>,
    /// Where they go.
    pub target: Target,
}

/// How to fill one window.
pub struct Plan {
    /// The steps, now routed, and their pages.
    pub cover: Cover,
    /// In the order of the steps. Those of [`Route::Direct`] are not here: they are batches.
    pub requests: SmallVec<Request>,
}

impl Plan {
    /// Routes the steps, and merges their I/O.
    // The module builds a plan where it stays, as each move would take more of its stack.
    #[allow(dead_code)]
    pub fn new(cover: Cover, kind: Kind, storage: &impl Storage) -> Self {
        let requests = SmallVec::default();
        let mut plan = Self { cover, requests };
        plan.route(kind, storage);
        plan
    }

    /// The same, for a plan that has only its cover so far.
    #[inline]
    pub fn route(&mut self, kind: Kind, storage: &impl Storage) {
        let Self { cover, requests } = self;
        let mut planner = Planner {
            storage,
            written: cover.written.clone(),
            size: cover.size,
            kind,
            maybe_cached: true,
            allowance: MAX_AMPLIFICATION * cover.locked() + MAX_REQUEST,
            run: None,
            requests,
        };
        for (number, step) in cover.steps.iter_mut().enumerate() {
            step.route = planner.plan(number, step);
        }
        planner.end_run();
    }
}

/// Stored bytes that consecutive steps need and that lie side by side.
struct Run {
    device: u16,
    bytes: Range<u64>,
    steps: Range<usize>,
    /// The most that one of the steps needs.
    largest: u64,
}

struct Planner<'a, S> {
    storage: &'a S,
    written: Range<u64>,
    size: u64,
    kind: Kind,
    /// The cache may hold the start of a window, from reading ahead or from the window before.
    /// After the first miss it is not asked again, unless it [keeps](Storage::keeps_stored) more.
    maybe_cached: bool,
    /// The bytes that may still be asked for.
    allowance: u64,
    run: Option<Run>,
    requests: &'a mut SmallVec<Request>,
}

impl<S: Storage> Planner<'_, S> {
    /// Asks for what a step needs, and returns its route.
    fn plan(&mut self, number: usize, step: &Step) -> Route {
        let part = step.part(&self.written);
        let is_whole = part.end == step.extent.end();
        let in_place = step
            .unit_in_place()
            .is_some_and(|unit| part.start == step.extent.offset && (is_whole || unit.divisible));
        match &step.extent.data {
            Data::Hole => Route::Zero,
            Data::Inline(_) => Route::Copy,
            Data::Plain(_) => self.plan_plain(number, step, &part),
            Data::Encoded { unit, .. } if unit.is_nested() => Route::Nested,
            Data::Encoded { unit, .. } if unit.shared && self.storage.has_decoded(unit) => {
                Route::UnitCache
            }
            Data::Encoded { unit, .. } if in_place => {
                match unit.scatter {
                    Some(_) => self.prefetch(unit, self.locality()),
                    None => self.plan_decoding(number, unit, is_whole),
                }
                Route::Decode
            }
            Data::Encoded { unit, .. } => {
                if unit.shared || !self.storage.has_decoded(unit) {
                    self.prefetch(unit, Locality::Low);
                }
                Route::UnitCache
            }
        }
    }

    fn plan_plain(&mut self, number: usize, step: &Step, part: &Range<u64>) -> Route {
        let Ok(Some((at, len))) = step.stored(part) else {
            return Route::Copy;
        };
        let Some(bytes) = self.uncached(at, len) else {
            return Route::Copy;
        };
        // The last sector of the file may spill into the zeros after its end.
        let room = match part.end == self.size {
            true => part.start..self.written.end,
            false => part.clone(),
        };
        // A copy costs less than the requests of the files beside this one.
        let is_among_others = self.size <= SHORT_REQUEST && self.storage.reads_around(at.device);
        let has_neighbours =
            self.kind != Kind::Retry && (is_among_others || self.storage.fetches_around(at.device));
        if !has_neighbours && self.storage.can_read_into(at.device, &bytes, &room) {
            return Route::Direct;
        }
        if self.kind != Kind::Retry && self.spend(len) {
            self.extend_run(number, at.device, bytes);
        }
        Route::Copy
    }

    fn plan_decoding(&mut self, number: usize, unit: &Unit, is_whole: bool) {
        let (device, len) = (unit.start.device, unit.stored_len.into());
        let Some(bytes) = self.uncached(unit.start, len) else {
            return;
        };
        if self.kind == Kind::Retry || !self.spend(len) {
            return;
        }
        if !is_whole && len > TINY_UNIT && self.storage.is_block(device) {
            // The next window needs these bytes again.
            self.end_run();
            self.push(device, bytes, Target::Cache(Locality::Low));
        } else {
            self.extend_run(number, device, bytes);
        }
    }

    /// Asks for a unit's stored bytes in the cache of a block device. A file is left to its own
    /// readahead, unless more is to be fetched around them.
    fn prefetch(&mut self, unit: &Unit, locality: Locality) {
        let device = unit.start.device;
        let target = match self.storage.is_block(device) {
            true => Target::Cache(locality),
            false if self.storage.fetches_around(device) => Target::ImageFile,
            false => return,
        };
        self.end_run();
        // Reading the unit will report what is wrong with it.
        let _ = unit.for_each_run(|at, len| {
            let Some(bytes) = self.storage.locate(at, len.into()) else {
                return Ok(());
            };
            let last = self.requests.last();
            let last = last.filter(|last| last.device == device && last.target == target);
            // Slices of one unit often follow each other, and so do the blocks of a scattered one.
            let (is_known, follows) = last.map_or((false, false), |last| {
                let known = &last.bytes;
                (
                    known.start <= bytes.start && bytes.end <= known.end,
                    known.end == bytes.start && bytes.end - known.start <= MAX_REQUEST,
                )
            });
            if !is_known && self.spend(len.into()) {
                match self.requests.last_mut().filter(|_| follows) {
                    Some(last) => last.bytes.end = bytes.end,
                    None => self.push(device, bytes, target.clone()),
                }
            }
            Ok(())
        });
    }

    /// Where stored bytes lie, if they exist and have yet to be read.
    fn uncached(&mut self, at: Location, len: u64) -> Option<Range<u64>> {
        let bytes = self.storage.locate(at, len)?;
        let is_worth_asking = self.maybe_cached || self.storage.keeps_stored(at.device);
        self.maybe_cached = is_worth_asking && self.storage.has_stored(at.device, &bytes);
        (!self.maybe_cached).then_some(bytes)
    }

    /// Takes `len` bytes from the allowance, unless nothing is left of it.
    fn spend(&mut self, len: u64) -> bool {
        let had_any = self.allowance != 0;
        self.allowance = self.allowance.saturating_sub(len);
        had_any
    }

    fn locality(&self) -> Locality {
        match self.size <= SMALL_FILE {
            true => Locality::High,
            false => Locality::Low,
        }
    }

    fn extend_run(&mut self, number: usize, device: u16, bytes: Range<u64>) {
        let len = bytes.end - bytes.start;
        match &mut self.run {
            Some(run)
                if (run.device, run.bytes.end, run.steps.end) == (device, bytes.start, number)
                    && bytes.end - run.bytes.start <= MAX_REQUEST =>
            {
                (run.bytes.end, run.steps.end) = (bytes.end, number + 1);
                run.largest = run.largest.max(len);
            }
            _ => {
                self.end_run();
                self.run = Some(Run {
                    device,
                    bytes,
                    steps: number..number + 1,
                    largest: len,
                });
            }
        }
    }

    /// Turns the open run into a request.
    fn end_run(&mut self) {
        let Some(mut run) = self.run.take() else {
            return;
        };
        let locality = self.locality();
        let shares_pages = (run.largest <= TINY_UNIT || locality == Locality::High)
            && run.bytes.end - run.bytes.start <= SHORT_REQUEST;
        let is_wide = self.storage.fetches_around(run.device);
        let target = match (self.storage.is_block(run.device), shares_pages) {
            (true, _) if is_wide => Target::Cache(locality),
            (true, false) => Target::Buffer(run.steps),
            (true, true) => {
                if run.largest <= PACKED_UNIT && run.bytes.start % PACKED_UNIT != 0 {
                    run.bytes.start -= run.bytes.start % PACKED_REQUEST;
                    run.bytes.end = run.bytes.end.next_multiple_of(PACKED_REQUEST);
                }
                Target::Cache(locality)
            }
            // One short read is left to the file's own readahead. Several, made one by one, would
            // look like a stream to it.
            (false, true) if run.steps.len() == 1 && !is_wide => return,
            (false, _) => Target::ImageFile,
        };
        self.push(run.device, run.bytes, target);
    }

    fn push(&mut self, device: u16, bytes: Range<u64>, target: Target) {
        let _ = self.requests.push(Request {
            device,
            bytes,
            target,
        });
    }
}
