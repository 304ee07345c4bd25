// SPDX-License-Identifier: GPL-2.0

//! The extents that a window needs, and the pages that they land in.
//!
//! A unit decodes from its start, and mostly to its end, wherever the window begins and ends. What
//! it yields outside the window goes into further folios of the file. Where those cannot be had,
//! because they are cached or lie partly in another unit, spare pages stand in.

use core::ops::Range;

use super::readahead::Window;
use super::step::{Route, Step};
use super::tuning::SMALL_UNIT;
use crate::codec::Codec;
use crate::env::SmallVec;
use crate::format::{Data, Error, Extent, Flow, Location, Result, Sink, Unit};

/// Lists a file's extents from the one that holds an offset, with all the promises of
/// [`Volume::map`](crate::format::Volume::map). Two calls need not agree, as an image can change.
pub type Map<'a> = &'a mut dyn FnMut(u64, &mut dyn Sink<Extent>) -> Result;

/// A window, widened to the units that it touches.
pub struct Cover {
    /// The extents, in order and with no gap.
    pub steps: SmallVec<Step>,
    /// Why they end early, if they do.
    pub failure: Option<Error>,
    /// The pages that are written to. They include `kept`; the others are spare.
    pub written: Range<u64>,
    /// The pages to claim in the file. They include the window.
    pub kept: Range<u64>,
    /// The size of the file.
    pub size: u64,
    /// The size of a page.
    pub page: u64,
}

impl Cover {
    /// Maps `window` of a file of `size` bytes.
    // The module builds a cover where it stays, as each move would take more of its stack.
    #[allow(dead_code)]
    pub fn new(window: &Window, size: u64, page: u64, map: Map<'_>) -> Self {
        let mut cover = Self::unmapped(window, size, page);
        cover.map(window, map);
        cover
    }

    /// The first half of [`new`](Self::new): just the window, with no steps.
    #[inline]
    pub fn unmapped(window: &Window, size: u64, page: u64) -> Self {
        Self {
            steps: SmallVec::default(),
            failure: None,
            written: window.bytes.clone(),
            kept: window.bytes.clone(),
            size,
            page,
        }
    }

    /// The second half, for the same window.
    #[inline]
    pub fn map(&mut self, window: &Window, map: Map<'_>) {
        let page = self.page;
        self.collect(window.bytes.clone(), map);
        let first = self.steps.first();
        if let Some(first) = first.filter(|step| step.unit_in_place().is_some()) {
            let start = first.extent.offset;
            self.written.start = start - start % page;
            self.kept.start = start.next_multiple_of(page);
        }
        if let Some(end) = self.end_of_last_unit(window) {
            self.written.end = end.next_multiple_of(page);
            self.kept.end = self.written.end;
            if end % page != 0 && end < self.size {
                // The last page is shared with the next unit. Left out, it would have the next
                // window decode all of this unit again; the start of the next one costs little.
                match window.kind.is_speculative() {
                    true => self.collect(end..self.written.end, map),
                    false => self.kept.end -= page,
                }
            }
        }
    }

    /// The bytes that the read keeps locked.
    #[inline]
    pub fn locked(&self) -> u64 {
        self.written.end - self.written.start
    }

    /// The units that can be read only through the cache of decoded units.
    #[inline]
    pub fn cached_units(&self) -> impl Iterator<Item = &Unit> {
        let steps = self.steps.iter();
        let units = steps.filter_map(|step| step.unit().filter(|_| step.unit_in_place().is_none()));
        units.filter(|unit| !unit.is_nested())
    }

    /// Where the window's bytes are stored, if all are plain and in one piece.
    #[inline]
    pub fn plain(&self) -> Option<Location> {
        match &*self.steps {
            [step] if matches!(step.extent.data, Data::Plain(_)) => {
                let (at, len) = step.stored(&step.part(&self.written)).ok()??;
                (len == self.locked()).then_some(at)
            }
            _ => None,
        }
    }

    fn collect(&mut self, bytes: Range<u64>, map: Map<'_>) {
        // This bounds the memory of a window full of tiny extents. One page cannot have more.
        let most = self.page as usize;
        let steps = &mut self.steps;
        let mapped = map(bytes.start, &mut |extent: &Extent| {
            let last = steps.last();
            if last.is_some_and(|last| last.extent.end() != extent.offset) {
                return Err(Extent::OUT_OF_PLACE);
            }
            let step = Step {
                extent: extent.clone(),
                route: Route::UnitCache,
            };
            steps.push(step).map_err(|_| Error::NoMemory)?;
            Ok(match extent.end() < bytes.end && steps.len() < most {
                true => Flow::Continue,
                false => Flow::Stop,
            })
        });
        self.failure = mapped.err();
    }

    /// Where the last unit ends, if it goes on past the window and should be decoded that far.
    fn end_of_last_unit(&self, window: &Window) -> Option<u64> {
        let last = self.steps.last()?;
        let end = last.extent.end();
        let unit = last.unit_in_place().filter(|_| end > window.bytes.end)?;
        let stop_early = match window.kind.is_speculative() {
            true => last.extent.len <= SMALL_UNIT && end < self.size,
            // LZ4 is so cheap that decoding it again beats keeping what nobody asked for.
            false => unit.codec == Codec::Lz4,
        };
        (!(unit.divisible && stop_early)).then_some(end)
    }
}
