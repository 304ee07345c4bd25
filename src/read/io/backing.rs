// SPDX-License-Identifier: GPL-2.0

//! One device of an image, and the cache of its stored bytes.
//!
//! The cache is ours and not the device's, so its pages never change under a parser. It serves
//! metadata and small units, where neighbours share pages, and what is [fetched ahead](super::ahead).
//! Other bulk data passes it by.

use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kernel::prelude::KBox;
use kernel::sync::{Arc, SpinLock};

use super::image_file::ImageFile;
use crate::env::Lazy;
use crate::format::{Error, Result};
use crate::read::counters::{Counter, Counters, Purpose};
use crate::read::plan::tuning::MAX_REQUEST;
use crate::read::plan::unused::Unused;
use crate::read::plan::{DropBehind, FetchAround, Locality, ReadAround};
use crate::sys::cache::Cache;
use crate::sys::cgroup::Cgroups;
use crate::sys::dax::Dax;
use crate::sys::device::{Block, Flash, Stopwatch, Transfer};
use crate::sys::folio::{Filled, Unfilled};
use crate::sys::landing::{Landing, Span};
use crate::sys::memory::{memstall_if, without_fs_reclaim};
use crate::sys::page_cache::Found;
use crate::sys::{errno, task, PAGE};

/// What the bytes are read from.
pub(super) enum Medium {
    Block(Block),
    File(ImageFile),
    /// All of its bytes come through our cache.
    Flash(Flash, Stopwatch),
}

pub(in crate::read) struct Backing {
    pub(super) cache: Cache,
    pub(in crate::read) dax: Option<Dax>,
    pub(super) medium: Medium,
    /// As in a [`Location`](crate::format::Location).
    pub(super) index: u16,
    /// Where the image starts on the device.
    pub(super) origin: u64,
    pub(super) read_around: KBox<ReadAround>,
    pub(super) fetch_around: KBox<FetchAround>,
    /// There from when the first bytes are fetched ahead.
    pub(super) unused: Lazy<Arc<SpinLock<Unused>>>,
    /// How many replays are bringing what the readers will miss.
    pub(super) replays: AtomicUsize,
    /// Set if an image file is to leave no second copy. These pages of our cache then stay: they
    /// hold the indexes of files, which some formats put among the data.
    pub(super) indexes: Option<Arc<SpinLock<DropBehind>>>,
    pub(super) counters: Arc<Counters>,
}

impl Backing {
    /// The length of the device.
    #[inline]
    pub(super) fn size(&self) -> u64 {
        match &self.medium {
            Medium::Block(block) => block.size(),
            Medium::File(file) => file.size(),
            Medium::Flash(flash, _) => flash.size(),
        }
    }

    /// The length of the image.
    pub(in crate::read) fn len(&self) -> u64 {
        self.size() - self.origin
    }

    /// Where `len` bytes at `offset` of the image lie on the device. Every other method takes such
    /// device ranges.
    #[inline]
    pub(super) fn locate(&self, offset: u64, len: u64) -> Result<Range<u64>> {
        match offset.checked_add(len) {
            Some(end) if end <= self.len() => Ok(self.origin + offset..self.origin + end),
            _ => Err(Error::Truncated),
        }
    }

    pub(in crate::read) fn block(&self) -> Option<&Block> {
        match &self.medium {
            Medium::Block(block) => Some(block),
            Medium::File(_) | Medium::Flash(..) => None,
        }
    }

    #[inline]
    pub(super) fn stopwatch(&self) -> &Stopwatch {
        match &self.medium {
            Medium::Block(block) => block.stopwatch(),
            Medium::File(file) => &file.stopwatch,
            Medium::Flash(_, stopwatch) => stopwatch,
        }
    }

    /// Notes a request that is about to be made, and how long the one before it took.
    #[inline]
    fn note_request(&self, bytes: &Range<u64>, purpose: Purpose) {
        self.counters.request(self.index, bytes, purpose);
        let cgroup = || Cgroups::current().io_id();
        self.fetch_around
            .note_request(self.stopwatch().take_sample(), cgroup);
        if !matches!(self.medium, Medium::File(_)) {
            self.counters.add(Counter::Fetched, bytes.end - bytes.start);
        }
    }

    /// The stored bytes from `position` to the end of their folio, if the cache has them.
    #[inline]
    pub(super) fn cached_chunk(&self, position: u64) -> Option<Filled> {
        let page = self.cache.mapping().filled(position)?;
        page.narrow(position..self.size())
    }

    /// The stored bytes from `position` to the end of their folio.
    #[inline]
    pub(in crate::read) fn chunk(&self, position: u64, locality: Locality) -> Result<Filled> {
        match self.cached_chunk(position) {
            Some(chunk) => Ok(chunk),
            None => without_fs_reclaim(|| self.fill_page(position, locality)),
        }
    }

    #[cold]
    fn fill_page(&self, position: u64, locality: Locality) -> Result<Filled> {
        self.prefetch(position..position + 1, locality);
        self.await_page(position, locality)
    }

    // Its own frame, which is not on the stack while the read starts.
    #[inline(never)]
    fn await_page(&self, position: u64, locality: Locality) -> Result<Filled> {
        let mapping = self.cache.mapping();
        if let (Some(indexes), Locality::Low) = (&self.indexes, locality) {
            let start = position - position % PAGE;
            let oldest = indexes.lock().consume(start..start + PAGE, PAGE, 0);
            oldest.into_iter().for_each(|page| mapping.discard(page));
        }
        // An unfilled folio has failed, perhaps for a neighbour's sake: try this page alone.
        let page = loop {
            match task::unplugged(|| mapping.lock(position, PAGE))? {
                Found::Filled(page) => break page,
                Found::Unfilled(page) if page.is_page() => {
                    let reference = page.reference();
                    self.fill(Self::landing_of(page)?, true, Purpose::Miss)?;
                    break reference;
                }
                Found::Unfilled(folio) => mapping.remove(folio),
            }
            task::pause()?;
        };
        let page = page
            .filled()
            .ok_or(Error::System(kernel::error::code::EIO))?;
        page.narrow(position..self.size()).ok_or(Error::Truncated)
    }

    fn landing_of(page: Unfilled) -> Result<Landing> {
        let mut landing = Landing::new(page.range().start);
        landing.push(page)?;
        Ok(landing)
    }

    fn fill(&self, landing: Landing, wait: bool, purpose: Purpose) -> Result {
        let span = landing.into_span()?;
        let Range { start, end } = span.range();
        let range = start..end.min(self.size());
        memstall_if(span.is_refault(), || {
            self.fill_span(span, range, wait, purpose)
        })
    }

    /// Whether `range` seems to be in the cache, or on its way there.
    pub(in crate::read) fn has_cached(&self, range: &Range<u64>) -> bool {
        let mapping = self.cache.mapping();
        mapping.contains(range.start) && mapping.contains(range.end.saturating_sub(1))
    }

    /// Whether a miss may be read around.
    pub(in crate::read) fn reads_around(&self) -> bool {
        self.read_around.has_credit()
    }

    /// Whether a replay is under way.
    #[inline]
    pub(super) fn is_replaying(&self) -> bool {
        self.replays.load(Relaxed) != 0
    }

    /// Starts bringing `range` into the cache, and what else may be wanted. Returns the pages from
    /// the first that was missing. A failure is left for [`chunk`](Self::chunk) to find.
    pub(in crate::read) fn prefetch(
        &self,
        range: Range<u64>,
        locality: Locality,
    ) -> Option<Range<u64>> {
        let mapping = self.cache.mapping();
        let mut pages = (range.start - range.start % PAGE..range.end).step_by(PAGE as usize);
        let miss = pages.find(|&page| !mapping.contains(page))?..range.end.next_multiple_of(PAGE);
        let wanted = match self.medium {
            Medium::Block(_) if !self.is_replaying() => {
                self.read_around.widen(miss.clone(), locality, PAGE)
            }
            // A file's own filesystem reads ahead, unless `directio` wants nothing spare kept.
            _ => miss.clone(),
        };
        self.fill_absent(wanted, Purpose::Miss, |_| ());
        Some(miss)
    }

    /// Starts filling those of `pages` that the cache lacks. `started` gets each run of them.
    fn fill_absent(
        &self,
        pages: Range<u64>,
        purpose: Purpose,
        mut started: impl FnMut(Range<u64>),
    ) {
        let mapping = self.cache.mapping();
        let end = pages.end.min(self.size().next_multiple_of(PAGE));
        // What is fetched ahead is dropped unit by unit, which a larger folio would outlast.
        let largest = if self.keeps_stored() { PAGE } else { u64::MAX };
        let claim = |position, end: u64| {
            (position < end).then(|| mapping.try_claim(position, largest.min(end - position)))
        };
        let mut position = pages.start;
        while let Some(first) = claim(position, end) {
            let Some(Ok(mut landing)) = first.map(Self::landing_of) else {
                position += PAGE;
                continue;
            };
            let end = match purpose {
                Purpose::Miss => end,
                _ => end.min(position + MAX_REQUEST),
            };
            while claim(landing.end(), end)
                .flatten()
                .is_some_and(|folio| landing.push(folio).is_ok())
            {}
            let run = core::mem::replace(&mut position, landing.end())..position;
            if self.fill(landing, false, purpose).is_ok() {
                started(run);
            }
        }
    }

    /// Starts bringing the `pages` that it lacks into the cache that keeps what is fetched ahead:
    /// ours, or an image file's own. `started` gets each run of them.
    pub(super) fn start_pages(
        &self,
        pages: Range<u64>,
        purpose: Purpose,
        mut started: impl FnMut(Range<u64>),
    ) {
        let Medium::File(file) = &self.medium else {
            return self.fill_absent(pages, purpose, started);
        };
        file.start(
            pages.start..pages.end.min(self.size().next_multiple_of(PAGE)),
            |run| {
                self.note_request(&run, purpose);
                started(run);
            },
        );
    }

    /// Starts bringing `range` into that cache. Returns its pages from the first that was missing.
    pub(super) fn will_need(&self, range: Range<u64>) -> Option<Range<u64>> {
        let pages = range.start - range.start % PAGE..range.end.next_multiple_of(PAGE);
        let mut first = None;
        self.start_pages(pages.clone(), Purpose::Miss, |run| {
            first = first.or(Some(run.start))
        });
        Some(first?..pages.end)
    }

    /// Whether that cache may have any part of a file, as bytes are fetched ahead.
    #[inline]
    pub(in crate::read) fn keeps_stored(&self) -> bool {
        self.fetch_around.width() != 0 || self.unused.get().is_some()
    }

    /// Drops the cached pages that lie wholly within `range`.
    pub(in crate::read) fn forget(&self, range: Range<u64>) {
        self.cache.mapping().forget(range);
    }

    /// Starts reading `range` of a block device past the cache.
    pub(super) fn start_transfer(&self, range: Range<u64>) -> Option<Transfer> {
        let block = self.block()?;
        let sectors = block.sectors(&range);
        let transfer = block.transfer(range).ok()?;
        self.note_request(&sectors, Purpose::Miss);
        Some(transfer)
    }

    /// Has a block device fill the page that `take` gives with `range`, if it can. This allocates
    /// nothing but the bio, and a failure shows only in the page.
    #[inline]
    pub(in crate::read) fn start_page(
        &self,
        range: Range<u64>,
        take: impl FnOnce() -> Option<Unfilled>,
    ) -> Option<()> {
        let block = self.block().filter(|_| !self.keeps_stored())?;
        let page = block
            .can_read_into(&(0..PAGE), range.start, PAGE)
            .then(take)??;
        self.note_request(&range, Purpose::Miss);
        block.read_folio(page, range.start).ok()
    }

    /// Reads `range` straight into the start of `span`, zeroes the rest, and finishes it. A block
    /// device must have agreed, and is waited for only if `wait` is set.
    #[inline]
    pub(in crate::read) fn read_into(&self, span: Span, range: Range<u64>, wait: bool) -> Result {
        self.fill_span(span, range, wait, Purpose::Miss)
    }

    fn fill_span(&self, mut span: Span, range: Range<u64>, wait: bool, purpose: Purpose) -> Result {
        let len = range.end.saturating_sub(range.start);
        if !matches!(self.medium, Medium::File(_)) {
            self.note_request(&(range.start..range.start + len), purpose);
        } else if self.indexes.is_some() {
            // One request, where each piece would make its own.
            self.will_need(range.clone());
        }
        if let Some(block) = self.block() {
            return Ok(block.read_into(span, range.start, len, wait)?);
        }
        let start = span.range().start;
        let mut data = span.take_until(start + len);
        data.fill_pieces(|at, piece| self.read_now(range.start + (at - start), piece))?;
        data.finish();
        span.zero_from(0);
        span.finish();
        Ok(())
    }

    /// Fills `buffer` from `position`: through the cache, unless the device is a file, which has a
    /// cache of its own.
    pub(in crate::read) fn read(&self, mut position: u64, mut buffer: &mut [u8]) -> Result {
        if let Medium::File(_) = self.medium {
            return self.read_now(position, buffer);
        }
        self.prefetch(position..position + buffer.len() as u64, Locality::Low);
        while !buffer.is_empty() {
            let len = crate::codec::copy_prefix(buffer, &self.chunk(position, Locality::Low)?);
            buffer = buffer.get_mut(len..).unwrap_or_default();
            position += len as u64;
        }
        Ok(())
    }

    /// Fills `buffer` from a file or from flash, which are read on the caller's thread.
    fn read_now(&self, position: u64, buffer: &mut [u8]) -> Result {
        let bytes = position..position + buffer.len() as u64;
        match &self.medium {
            Medium::File(file) => {
                self.counters.add(Counter::Fetched, buffer.len() as u64);
                file.read(position, buffer, || {
                    self.note_request(&bytes, Purpose::Miss)
                })
            }
            Medium::Flash(flash, stopwatch) => {
                stopwatch.start(None);
                let read = flash.read(position, buffer);
                stopwatch.stop();
                Ok(read?)
            }
            Medium::Block(_) => Err(errno::inconsistent().into()),
        }
    }
}
