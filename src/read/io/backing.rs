// SPDX-License-Identifier: GPL-2.0

//! One device of an image, and the cache of its stored bytes.
//!
//! The cache is ours and not the device's, so its pages never change under a parser. It serves
//! metadata and small units, where neighbours share pages; bulk data passes it by.

use core::ops::Range;

use kernel::sync::{Arc, SpinLock};

use crate::format::{Error, Result};
use crate::read::counters::{Counter, Counters};
use crate::read::plan::{DropBehind, Locality, ReadAround};
use crate::sys::cache::Cache;
use crate::sys::cgroup::Cgroups;
use crate::sys::dax::Dax;
use crate::sys::device::{self, Block, Device, Transfer};
use crate::sys::folio::{Filled, Unfilled};
use crate::sys::landing::{Landing, Span};
use crate::sys::memory::{memstall_if, without_fs_reclaim};
use crate::sys::page_cache::Found;
use crate::sys::standby::Standby;
use crate::sys::workqueue::Workqueue;
use crate::sys::{task, PAGE};

/// The pages that stay of an image file whose reads are to leave no second copy.
pub(super) struct Leftovers {
    /// In the file's own cache.
    pub(super) file: Arc<SpinLock<DropBehind>>,
    /// In ours. They hold the indexes of files, which some formats put among the data.
    pub(super) indexes: Arc<SpinLock<DropBehind>>,
}

/// The threads that read a file in another image. Each layer then has a stack of its own.
pub(super) struct Detour {
    pub(super) workqueue: Workqueue,
    pub(super) standby: Arc<Standby>,
}

pub(in crate::read) struct Backing {
    cache: Cache,
    pub(in crate::read) dax: Option<Dax>,
    device: Device,
    /// Where the image starts on the device.
    origin: u64,
    detour: Option<Arc<Detour>>,
    read_around: ReadAround,
    leftovers: Option<Leftovers>,
    counters: Arc<Counters>,
}

impl Backing {
    pub(super) fn new(
        device: Device,
        origin: u64,
        cache: Cache,
        detour: Option<Arc<Detour>>,
        counters: Arc<Counters>,
    ) -> Result<Self> {
        if origin != 0 && origin >= device.size() {
            return Err(Error::Options("fsoffset is past the end of the source"));
        }
        Ok(Self {
            cache,
            dax: None,
            detour,
            device,
            origin,
            read_around: ReadAround::default(),
            leftovers: None,
            counters,
        })
    }

    /// From now on, leaves nothing in the cache of a file that the device is.
    ///
    /// Direct I/O would take the file's `i_rwsem`, which [`device::File`] must not.
    pub(super) fn drop_behind(&mut self, leftovers: Leftovers) {
        if let Device::File(file) = &self.device {
            file.stop_readahead();
            self.leftovers = Some(leftovers);
        }
    }

    /// The length of the image.
    pub(in crate::read) fn len(&self) -> u64 {
        self.device.size() - self.origin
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
        match &self.device {
            Device::Block(block) => Some(block),
            Device::File(_) => None,
        }
    }

    /// The stored bytes from `position` to the end of their folio.
    #[inline]
    pub(in crate::read) fn chunk(&self, position: u64, locality: Locality) -> Result<Filled> {
        let page = match self.cache.mapping().filled(position) {
            Some(page) => page,
            None => without_fs_reclaim(|| self.fill_page(position, locality))?,
        };
        page.narrow(position..self.device.size())
            .ok_or(Error::Truncated)
    }

    #[cold]
    fn fill_page(&self, position: u64, locality: Locality) -> Result<Filled> {
        self.prefetch(position..position + 1, locality);
        let mapping = self.cache.mapping();
        if let (Some(leftovers), Locality::Low) = (&self.leftovers, locality) {
            let start = position - position % PAGE;
            let oldest = (leftovers.indexes.lock()).consume(start..start + PAGE, PAGE, 0);
            oldest.into_iter().for_each(|page| mapping.discard(page));
        }
        // An unfilled folio has failed, perhaps for a neighbour's sake: try this page alone.
        let page = loop {
            match task::unplugged(|| mapping.lock(position, PAGE))? {
                Found::Filled(page) => break page,
                Found::Unfilled(page) if page.is_page() => {
                    let reference = page.reference();
                    self.fill(Self::landing_of(page)?, true)?;
                    break reference;
                }
                Found::Unfilled(folio) => mapping.remove(folio),
            }
            task::pause()?;
        };
        page.filled().ok_or(Error::System(kernel::error::code::EIO))
    }

    fn landing_of(page: Unfilled) -> Result<Landing> {
        let mut landing = Landing::new(page.range().start);
        landing.push(page)?;
        Ok(landing)
    }

    fn fill(&self, landing: Landing, wait: bool) -> Result {
        let span = landing.into_span()?;
        let Range { start, end } = span.range();
        let range = start..end.min(self.device.size());
        memstall_if(span.is_refault(), || self.read_into(span, range, wait))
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

    /// Starts bringing `range` into the cache, and what else may be wanted. A failure is left
    /// for [`chunk`](Self::chunk) to find.
    pub(in crate::read) fn prefetch(&self, range: Range<u64>, locality: Locality) {
        let mapping = self.cache.mapping();
        let mut pages = (range.start - range.start % PAGE..range.end).step_by(PAGE as usize);
        let Some(first) = pages.find(|&page| !mapping.contains(page)) else {
            return;
        };
        let miss = first..range.end.next_multiple_of(PAGE);
        let wanted = match self.device {
            // A file's own filesystem reads ahead, unless `directio` wants nothing spare kept.
            Device::File(_) => miss,
            Device::Block(_) => self.read_around.widen(miss, locality, PAGE),
        };
        let end = wanted.end.min(self.device.size().next_multiple_of(PAGE));
        let claim =
            |position| (position < end).then(|| mapping.try_claim(position, end - position));
        let mut position = wanted.start;
        while let Some(first) = claim(position) {
            let Some(Ok(mut landing)) = first.map(Self::landing_of) else {
                position += PAGE;
                continue;
            };
            while claim(landing.end())
                .flatten()
                .is_some_and(|folio| landing.push(folio).is_ok())
            {}
            position = landing.end();
            let _ = self.fill(landing, false);
        }
    }

    /// Drops the cached pages that lie wholly within `range`.
    pub(in crate::read) fn forget(&self, range: Range<u64>) {
        self.cache.mapping().forget(range);
    }

    /// Starts reading `range` of a block device past the cache.
    pub(super) fn start_transfer(&self, range: Range<u64>) -> Option<Transfer> {
        let transfer = self.block()?.transfer(range).ok()?;
        self.counters.add(Counter::Fetched, transfer.len());
        Some(transfer)
    }

    /// Has a file's own filesystem start reading `range`.
    pub(super) fn will_need(&self, range: Range<u64>) {
        if let Device::File(file) = &self.device {
            let _ = self.on_file(|| file.will_need(range));
        }
    }

    /// Reads `range` straight into the start of `span`, zeroes the rest, and finishes it. A block
    /// device must have agreed, and is waited for only if `wait` is set.
    pub(in crate::read) fn read_into(
        &self,
        mut span: Span,
        range: Range<u64>,
        wait: bool,
    ) -> Result {
        let len = range.end.saturating_sub(range.start);
        let file = match &self.device {
            Device::File(file) => file,
            Device::Block(block) => {
                self.counters.add(Counter::Fetched, len);
                return Ok(block.read_into(span, range.start, len, wait)?);
            }
        };
        if self.leftovers.is_some() {
            // One request, where each piece would make its own.
            self.will_need(range.clone());
        }
        let start = span.range().start;
        let mut data = span.take_until(start + len);
        data.fill_pieces(|at, piece| self.read_file(file, range.start + (at - start), piece))?;
        data.finish();
        span.zero_from(0);
        span.finish();
        Ok(())
    }

    /// Fills `buffer` from `position`: through the cache, unless the device is a file, which has a
    /// cache of its own.
    pub(in crate::read) fn read(&self, mut position: u64, mut buffer: &mut [u8]) -> Result {
        if let Device::File(file) = &self.device {
            return self.read_file(file, position, buffer);
        }
        self.prefetch(position..position + buffer.len() as u64, Locality::Low);
        while !buffer.is_empty() {
            let len = crate::codec::copy_prefix(buffer, &self.chunk(position, Locality::Low)?);
            buffer = buffer.get_mut(len..).unwrap_or_default();
            position += len as u64;
        }
        Ok(())
    }

    fn read_file(&self, file: &device::File, position: u64, buffer: &mut [u8]) -> Result {
        self.counters.add(Counter::Fetched, buffer.len() as u64);
        let bytes = position..position + buffer.len() as u64;
        Ok(self.on_file(|| {
            let read = file.read(position, buffer);
            let done = (self.leftovers.as_ref()).map(|it| it.file.lock().read(bytes, PAGE));
            for pages in done.into_iter().flatten().flatten() {
                file.dont_need(pages);
            }
            read
        })??)
    }

    fn on_file<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let Some(Detour { workqueue, standby }) = self.detour.as_deref() else {
            return Ok(task::unplugged(work));
        };
        let cgroups = Cgroups::current();
        Ok(workqueue.run_and_wait(standby, || cgroups.enter(|| without_fs_reclaim(work)))?)
    }
}
