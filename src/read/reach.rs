// SPDX-License-Identifier: GPL-2.0

//! Which extents a window needs, and the folios that they land in.
//!
//! A unit decodes from its start, and mostly to its end, wherever the window begins and ends. What
//! it yields outside the window goes into further folios of the file. Where those cannot be had,
//! because they are cached or lie partly in another unit, spare pages stand in.

use core::ops::Range;

use super::engine::File;
use super::image::Image;
use super::plan::Job;
use crate::codec::Codec;
use crate::format::{Data, Error, Extent, Flow, Result, Unit};
use crate::sys::few::Few;
use crate::sys::folio::Unfilled;
use crate::sys::landing::{Landing, Span};
use crate::sys::page_cache::Mapping;
use crate::sys::PAGE;

/// Bounds the memory of a window full of tiny extents. One page cannot have more than this.
const MAX_EXTENTS: usize = PAGE as usize;

/// A sequential reader decodes a unit of up to this size twice, when a window ends inside it,
/// rather than have the next window start off the alignment that large folios need.
const SMALL_UNIT: u64 = 32 << 10;

fn page_start(position: u64) -> u64 {
    position - position % PAGE
}

/// The extent's unit, if it can be decoded right where the extent's bytes belong.
pub(super) fn unit_in_place(extent: &Extent) -> Option<&Unit> {
    match &extent.data {
        Data::Encoded { unit, skip: 0 } if !unit.shared => {
            (unit.divisible || extent.len == unit.decoded.capacity().into()).then_some(unit)
        }
        _ => None,
    }
}

pub(super) struct Reach {
    pub(super) jobs: Few<Job>,
    /// Why the extents end early, if they do.
    pub(super) failure: Option<Error>,
    /// The pages that the extents fill completely.
    pub(super) kept: Range<u64>,
    /// The pages that decoding writes to.
    written: Range<u64>,
    asked: Range<u64>,
}

impl Reach {
    pub(super) fn of(image: &Image, file: &File<'_>, asked: Range<u64>, streaming: bool) -> Self {
        let mut reach = Self {
            jobs: Few::None,
            failure: None,
            kept: asked.clone(),
            written: asked.clone(),
            asked: asked.clone(),
        };
        reach.collect(image, file, asked.clone());
        if let Some(first) = reach
            .jobs
            .first()
            .filter(|job| unit_in_place(&job.extent).is_some())
        {
            reach.written.start = page_start(first.extent.offset);
            reach.kept.start = first.extent.offset.next_multiple_of(PAGE);
        }
        if let Some(end) = reach.end_of_last_unit(file.size(), streaming) {
            reach.written.end = end.next_multiple_of(PAGE);
            reach.kept.end = reach.written.end;
            if end % PAGE != 0 && end < file.size() {
                // The last page is shared with the next unit. Left out, it would have the next
                // window decode all of this unit again; the start of the next one costs little.
                if streaming {
                    reach.collect(image, file, end..reach.written.end);
                } else {
                    reach.kept.end = page_start(end);
                }
            }
        }
        reach
    }

    fn collect(&mut self, image: &Image, file: &File<'_>, range: Range<u64>) {
        let jobs = &mut self.jobs;
        let mapped = file.volume.map(
            &image.content(),
            file.inode,
            range.start,
            &mut |extent: &Extent| {
                // `map` vouches only for the extents of one call.
                if jobs
                    .last()
                    .is_some_and(|last| last.extent.end() != extent.offset)
                {
                    return Err(Extent::OUT_OF_PLACE);
                }
                jobs.push(Job::new(extent))?;
                Ok(match extent.end() < range.end && jobs.len() < MAX_EXTENTS {
                    true => Flow::Continue,
                    false => Flow::Stop,
                })
            },
        );
        self.failure = mapped.err();
    }

    /// Where the last unit ends, if it goes on past the window and should be decoded that far.
    fn end_of_last_unit(&self, size: u64, streaming: bool) -> Option<u64> {
        let last = &self.jobs.last()?.extent;
        let unit = unit_in_place(last).filter(|_| last.end() > self.asked.end)?;
        let stop_early = match streaming {
            true => last.len <= SMALL_UNIT && last.end() < size,
            // LZ4 is so cheap that decoding it again beats keeping what nobody asked for.
            false => unit.codec == Codec::Lz4,
        };
        (!(unit.divisible && stop_early)).then_some(last.end())
    }

    /// The bytes of all the folios that the window lands in.
    pub(super) fn len(&self) -> u64 {
        self.written.end - self.written.start
    }

    /// Lines up the window's folios with those around it.
    pub(super) fn land(
        &self,
        mapping: Mapping<'_>,
        window: impl Iterator<Item = Unfilled>,
    ) -> Result<Span> {
        let mut landing = Landing::new(self.written.start);
        self.claim(mapping, &mut landing, self.asked.start)?;
        for folio in window {
            landing.push(folio)?;
        }
        self.claim(mapping, &mut landing, self.written.end)?;
        Ok(landing.into_span()?)
    }

    fn claim(&self, mapping: Mapping<'_>, landing: &mut Landing, end: u64) -> Result {
        while landing.end() < end {
            let position = landing.end();
            let claim = || mapping.try_claim(position, end.min(self.kept.end) - position);
            match self.kept.contains(&position).then(claim).flatten() {
                Some(folio) => landing.push(folio)?,
                None => landing.push_spare()?,
            }
        }
        Ok(())
    }
}
