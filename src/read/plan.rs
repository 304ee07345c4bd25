// SPDX-License-Identifier: GPL-2.0

//! The route that each extent of a window takes, and the I/O that is started for it.

use core::ops::Range;

use super::backing::Backing;
use super::foresight::Reader;
use super::image::Image;
use super::reach::unit_in_place;
use crate::codec::Codec;
use crate::format::{Data, Extent, Location, Result};
use crate::sys::few::Few;
use crate::sys::Transfer;

/// Adjacent units are read in requests of up to this size. Each is decoded as it arrives.
const MAX_TRANSFER: u64 = 256 << 10;

/// A run shorter than this goes through the cache, if its neighbours are likely to want its pages.
const SHORT_RUN: u64 = 32 << 10;

/// Units that are stored in this little share their pages with their neighbours.
const TINY_UNIT: u64 = 8 << 10;

/// Units of up to this size that start off a multiple of it are packed, with no padding.
const PACKED_UNIT: u64 = 4 << 10;

/// Packed units are read in aligned pieces of this size.
const PACKED_READ: u64 = 16 << 10;

/// Files this small are read in crowds, and share their pages with their neighbours.
const SMALL_FILE: u64 = 64 << 10;

/// How an extent's bytes get to their folios.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    /// They are zeros.
    Zero,
    /// The block device writes them there.
    Device,
    /// They are copied, from stored bytes.
    Copy,
    /// A decoder writes them there.
    Decode,
    /// They are copied from the shared cache.
    Shared,
    /// The format decodes them, from within its compressed metadata.
    Nested,
}

impl Route {
    /// Whether a job is part of a task. The others are dealt with as they are planned.
    pub(super) fn is_batched(self) -> bool {
        !matches!(self, Self::Device | Self::Nested)
    }
}

pub(super) struct Job {
    pub(super) extent: Extent,
    pub(super) route: Route,
    /// Which of the plan's transfers has the stored bytes, if any.
    pub(super) transfer: Option<u16>,
}

impl Job {
    #[inline]
    pub(super) fn new(extent: &Extent) -> Self {
        Self {
            extent: extent.clone(),
            route: Route::Shared,
            transfer: None,
        }
    }

    /// The part of the extent that lies within `window`.
    pub(super) fn part(&self, window: &Range<u64>) -> Range<u64> {
        self.extent.offset.max(window.start)..self.extent.end().min(window.end)
    }

    /// The stored bytes that `part` of the extent needs, if they are in one piece.
    pub(super) fn stored(&self, part: &Range<u64>) -> Result<Option<(Location, u64)>> {
        Ok(match &self.extent.data {
            Data::Plain(at) | Data::Inline(at) => Some((
                at.advance(part.start - self.extent.offset)?,
                part.end - part.start,
            )),
            Data::Encoded { unit, .. } if unit.scatter.is_none() => {
                Some((unit.start, unit.stored_len.into()))
            }
            _ => None,
        })
    }

    /// The CPU time that `part` takes, in bytes of copying.
    pub(super) fn cost(&self, part: &Range<u64>) -> u64 {
        let weight = match &self.extent.data {
            Data::Encoded { unit, .. } => match unit.codec {
                Codec::Stored => 1,
                Codec::Lz4 | Codec::Lzo | Codec::Lzv1 => 4,
                _ => 8,
            },
            _ => 1,
        };
        (part.end - part.start) * weight
    }
}

/// Stored bytes that consecutive jobs need and that lie side by side.
struct Run<'a> {
    backing: &'a Backing,
    bytes: Range<u64>,
    jobs: Range<usize>,
    largest: u64,
}

/// The jobs of one window.
pub(super) struct Plan {
    pub(super) jobs: Few<Job>,
    pub(super) transfers: Few<Transfer>,
    /// The size of the file.
    pub(super) size: u64,
}

impl Plan {
    /// Routes the jobs that fill `window`, and starts all I/O but that of [`Route::Device`].
    ///
    /// Nothing fails here. A job whose I/O could not be started reads for itself when it runs, and
    /// reports its own error. With `careful`, all do, so that a bad sector fails no neighbour.
    pub(super) fn start(&mut self, image: &Image, window: &Range<u64>, careful: bool) {
        let mut run: Option<Run<'_>> = None;
        // The cache may hold the start of a window, from reading ahead or from the window before.
        let mut maybe_cached = true;
        // Tiny extents of large units could otherwise ask for thousands of times the window.
        let mut budget = 2 * (window.end - window.start) + MAX_TRANSFER;
        for index in 0..self.jobs.len() {
            let Some((backing, bytes, whole)) = self.route(image, index, window) else {
                continue;
            };
            maybe_cached = maybe_cached && backing.has_cached(&bytes);
            if let Some(job) = self
                .jobs
                .get_mut(index)
                .filter(|job| job.route == Route::Device)
            {
                if maybe_cached {
                    job.route = Route::Copy;
                }
                continue;
            }
            let len = bytes.end - bytes.start;
            if maybe_cached || careful || budget == 0 {
                continue;
            }
            budget = budget.saturating_sub(len);
            if !whole && len > TINY_UNIT && backing.block().is_some() {
                // The next window needs these bytes again.
                backing.prefetch(bytes, Reader::Alone);
                continue;
            }
            match &mut run {
                Some(run)
                    if core::ptr::eq(run.backing, backing)
                        && (run.bytes.end, run.jobs.end) == (bytes.start, index)
                        && bytes.end - run.bytes.start <= MAX_TRANSFER =>
                {
                    (run.bytes.end, run.jobs.end) = (bytes.end, index + 1);
                    run.largest = run.largest.max(len);
                }
                _ => {
                    let next = Run {
                        backing,
                        bytes,
                        jobs: index..index + 1,
                        largest: len,
                    };
                    self.fetch(run.replace(next));
                }
            }
        }
        self.fetch(run);
    }

    /// Sets a job's route. If its stored bytes could be part of a run, returns them, and whether the
    /// window takes all that they hold.
    fn route<'a>(
        &mut self,
        image: &'a Image,
        index: usize,
        window: &Range<u64>,
    ) -> Option<(&'a Backing, Range<u64>, bool)> {
        let reader = self.reader();
        let job = self.jobs.get_mut(index)?;
        let part = job.part(window);
        let whole = part.end == job.extent.end();
        let in_place = unit_in_place(&job.extent)
            .is_some_and(|unit| part.start == job.extent.offset && (whole || unit.divisible));
        job.route = match &job.extent.data {
            Data::Hole => Route::Zero,
            Data::Plain(_) | Data::Inline(_) => Route::Copy,
            Data::Encoded { unit, .. } if unit.is_nested() => Route::Nested,
            Data::Encoded { unit, .. } if in_place => {
                if unit.scatter.is_some() {
                    image.prefetch(unit, reader);
                }
                Route::Decode
            }
            Data::Encoded { unit, .. } => {
                if !image.shared.holds(unit) {
                    image.prefetch(unit, Reader::Alone);
                }
                return None;
            }
        };
        let (at, len) = job.stored(&part).ok()??;
        let (backing, bytes) = image.locate(at, len).ok()?;
        match job.extent.data {
            Data::Inline(_) => None,
            Data::Plain(_) => {
                // The last sector of the file may spill into the zeros after its end.
                let room = part.start..if part.end == self.size {
                    window.end
                } else {
                    part.end
                };
                if backing
                    .block()
                    .is_some_and(|block| block.can_read_into(&room, bytes.start, len))
                {
                    job.route = Route::Device;
                }
                Some((backing, bytes, true))
            }
            _ => Some((backing, bytes, whole)),
        }
    }

    fn reader(&self) -> Reader {
        match self.size <= SMALL_FILE {
            true => Reader::InCrowd,
            false => Reader::Alone,
        }
    }

    fn fetch(&mut self, run: Option<Run<'_>>) {
        let Some(run) = run else {
            return;
        };
        let crowded = run.largest <= TINY_UNIT || self.reader() == Reader::InCrowd;
        if crowded && run.bytes.end - run.bytes.start <= SHORT_RUN {
            if run.backing.block().is_none() {
                // Read one by one, they would look like a stream to the file's own readahead.
                if run.jobs.len() > 1 {
                    run.backing.start_transfer(run.bytes);
                }
            } else if run.largest <= PACKED_UNIT && run.bytes.start % PACKED_UNIT != 0 {
                let start = run.bytes.start - run.bytes.start % PACKED_READ;
                run.backing.prefetch(
                    start..run.bytes.end.next_multiple_of(PACKED_READ),
                    self.reader(),
                );
            } else {
                run.backing.prefetch(run.bytes, self.reader());
            }
            return;
        }
        let index = u16::try_from(self.transfers.len()).ok();
        let Some(transfer) = run.backing.start_transfer(run.bytes) else {
            return;
        };
        if self.transfers.push(transfer).is_ok() {
            for job in self.jobs.get_mut(run.jobs).unwrap_or_default() {
                job.transfer = index;
            }
        }
    }
}
