// SPDX-License-Identifier: GPL-2.0

//! A plan whose I/O has started, and running its batches.

use core::mem;
use core::ops::Range;

use kernel::prelude::{KBox, GFP_KERNEL};
use kernel::sync::Arc;

use super::image::{Image, Planned};
use super::pool::inconsistency;
use crate::codec::copy_prefix;
use crate::env::SmallVec;
use crate::format::{Data, Result, Source, Unit, Volume};
use crate::read::plan::{Cover, Kind, Plan, Route, Step, Storage, Target, Window};
use crate::sys::device::Transfer;
use crate::sys::landing::Span;
use crate::sys::{task, PAGE};

/// The read of one window. Any number of threads may run its batches.
pub(in crate::read) struct Read {
    pub(in crate::read) plan: Plan,
    /// Set if the file has what comes before the window.
    continues: bool,
    /// The buffers that are being filled, in order, each with the steps that it serves.
    buffers: SmallVec<(Range<usize>, Transfer)>,
}

impl Read {
    /// One that has yet to be mapped and started. It is large, so both are done where it lies.
    #[inline]
    pub(in crate::read) fn new(window: &Window, size: u64) -> Self {
        Self {
            plan: Plan {
                cover: Cover::unmapped(window, size, PAGE),
                requests: SmallVec::default(),
            },
            continues: window.kind == Kind::Async,
            buffers: SmallVec::default(),
        }
    }

    /// The same, on the heap.
    #[inline(never)]
    pub(in crate::read) fn boxed(window: &Window, size: u64) -> Result<KBox<Self>> {
        Ok(KBox::new(Self::new(window, size), GFP_KERNEL)?)
    }

    /// Moves it to the heap, for other threads, and leaves an empty one.
    #[inline(never)]
    pub(in crate::read) fn share(&mut self, window: &Window) -> Result<Arc<Self>> {
        let this = mem::replace(self, Self::new(window, 0));
        Ok(Arc::new(this, GFP_KERNEL)?)
    }

    /// Plans the requests and starts them. A step whose request fails to start reads for itself.
    #[inline]
    pub(in crate::read) fn start(&mut self, storage: &Planned<'_>, kind: Kind) {
        self.plan.route(kind, storage);
        let (image, plan, buffers) = (storage.image, &self.plan, &mut self.buffers);
        if image.notes_uses() {
            note_uses(image, plan);
        }
        // The first run of misses. A window of scattered extents would otherwise fetch a region for each.
        let mut run: Option<(u16, Range<u64>)> = None;
        for request in plan.requests.iter() {
            let transfer = image.devices.start(request, |miss| {
                let (device, bytes) = run.get_or_insert((request.device, miss.clone()));
                if *device == request.device && (bytes.start..=bytes.end).contains(&miss.start) {
                    bytes.end = bytes.end.max(miss.end);
                }
            });
            if let (Some(transfer), Target::Buffer(steps)) = (transfer, &request.target) {
                let _ = buffers.push((steps.clone(), transfer));
            }
        }
        if let Some((device, miss)) = run.filter(|(device, _)| storage.fetches_around(*device)) {
            image
                .devices
                .get(device)
                .inspect(|backing| backing.fetch_around(miss));
        }
    }

    fn step(&self, number: usize) -> Result<&Step> {
        self.plan.cover.steps.get(number).ok_or_else(inconsistency)
    }

    /// Fills `span` from `steps`, and returns the first failure. That fails only its own folios.
    pub(in crate::read) fn run(
        &self,
        image: &Image,
        steps: Range<usize>,
        mut span: Span,
    ) -> Result {
        let mut result = Ok(());
        for number in steps.clone() {
            task::pause()?;
            let step = self.step(number)?;
            let mut part = span.take_until(step.extent.end());
            match fill(image, step, self.buffer(number), &mut part) {
                Ok(()) => part.finish(),
                Err(error) => result = result.and(Err(error)),
            }
        }
        self.forget_stored(image, steps);
        result
    }

    /// Drops the stored bytes that were fetched ahead for `steps`, where the file now has all that
    /// they yield.
    #[inline]
    fn forget_stored(&self, image: &Image, steps: Range<usize>) {
        if image.width() == 0 && !image.notes_uses() {
            return;
        }
        let cover = &self.plan.cover;
        let start = if self.continues { 0 } else { cover.kept.start };
        let is_used_up = |step: &&Step| match step.extent.data {
            Data::Plain(_) => true,
            _ => {
                step.route == Route::Decode
                    && start <= step.extent.offset
                    && step.extent.end() <= cover.kept.end
            }
        };
        let steps = cover.steps.get(steps).unwrap_or_default().iter();
        let mut stored = (steps.filter(is_used_up))
            .filter_map(|step| step.stored(&step.part(&cover.written)).ok().flatten())
            .peekable();
        while let Some((at, mut len)) = stored.next() {
            while let Some(next) = stored.next_if(|next| at.advance(len) == Ok(next.0)) {
                len += next.1;
            }
            match image.devices.locate(at, len) {
                Ok((backing, bytes)) if backing.keeps_stored() => backing.forget(bytes),
                _ => {}
            }
        }
    }

    /// Has the block device fill `span`, which reaches past the step only at the end of the file.
    pub(in crate::read) fn direct(
        &self,
        image: &Image,
        number: usize,
        span: Span,
        wait: bool,
    ) -> Result {
        let step = self.step(number)?;
        let stored = step.stored(&step.part(&span.range()))?;
        let (at, len) = stored.ok_or_else(inconsistency)?;
        let (backing, bytes) = image.devices.locate(at, len)?;
        backing.read_into(span, bytes, wait)
    }

    /// Fills `span` from a nested unit, whose bytes only the format can find.
    #[inline(never)]
    pub(in crate::read) fn nested(
        &self,
        image: &Image,
        volume: &Volume,
        number: usize,
        mut span: Span,
    ) -> Result {
        let step = self.step(number)?;
        let unit = step.unit().ok_or_else(inconsistency)?;
        let decoded = volume.decode_nested(&image.content(), unit)?;
        span.fill_pieces(|position, piece| {
            let rest = decoded.get((position - step.extent.offset) as usize..);
            let copied = copy_prefix(piece, rest.unwrap_or_default());
            (copied == piece.len())
                .then_some(())
                .ok_or(Unit::WRONG_LENGTH)
        })?;
        span.finish();
        Ok(())
    }

    /// The buffer that has a step's stored bytes, if any.
    fn buffer(&self, step: usize) -> Option<&Transfer> {
        let index = self.buffers.partition_point(|(steps, _)| steps.end <= step);
        let (steps, transfer) = self.buffers.get(index)?;
        steps.contains(&step).then_some(transfer)
    }
}

/// Notes the stored bytes that the steps read for themselves. The caches note their own.
#[inline(never)]
fn note_uses(image: &Image, plan: &Plan) {
    let mut spared = None;
    let mut note = |at, len| spared = image.note_use(at, len).or(spared);
    for step in plan.cover.steps.iter() {
        // Reading the step will report what is wrong with it.
        let _ = match (step.route, &step.extent.data) {
            (Route::Decode, Data::Encoded { unit, .. }) => unit.for_each_run(|at, len| {
                note(at, len.into());
                Ok(())
            }),
            (_, Data::Plain(_)) => (step.stored(&step.part(&plan.cover.written)))
                .map(|stored| stored.into_iter().for_each(|(at, len)| note(at, len))),
            _ => Ok(()),
        };
    }
    spared.inspect(|backing| backing.saved_a_wait());
}

fn fill(image: &Image, step: &Step, buffer: Option<&Transfer>, span: &mut Span) -> Result {
    let locate = |part: &Range<u64>| {
        let (at, len) = step.stored(part)?.ok_or_else(inconsistency)?;
        image.devices.locate(at, len)
    };
    let wait_for = |part: &Range<u64>| -> Result<Option<&[u8]>> {
        let Some(buffer) = buffer else {
            return Ok(None);
        };
        let Range { start, end } = locate(part)?.1;
        Ok(Some(buffer.wait(start, (end - start) as usize)?))
    };
    let part = span.range();
    match (step.route, &step.extent.data) {
        (Route::Zero, _) => span.zero_from(part.start),
        (Route::Decode, Data::Encoded { unit, .. }) => {
            let room = (part.end - part.start) as usize;
            let len = match wait_for(&part)? {
                Some(stored) => image.decode(unit, stored, span, room)?,
                None => image.fetch_and_decode(unit, span, room)?,
            };
            if len != room {
                return Err(Unit::WRONG_LENGTH);
            }
        }
        (Route::Copy, Data::Plain(_)) => span.fill_pieces(|position, piece| {
            let part = position..position + piece.len() as u64;
            if let Some(stored) = wait_for(&part)? {
                copy_prefix(piece, stored);
                return Ok(());
            }
            let (backing, bytes) = locate(&part)?;
            backing.read(bytes.start, piece)
        })?,
        _ => {
            span.fill_pieces(|at, piece| image.content().read_extent(&step.extent, at, piece))?;
            if let Some(unit) = step.unit() {
                image.units.copied_out(unit, part.end - part.start);
            }
        }
    }
    Ok(())
}
