// SPDX-License-Identifier: GPL-2.0

//! Carrying out the jobs of a plan.

use core::ops::Range;

use super::image::Image;
use super::plan::{Job, Plan, Route};
use crate::codec::copy_prefix;
use crate::format::{Data, Result, Source, Unit, Volume};
use crate::sys::landing::Span;
use crate::sys::task;

/// Uncompressed data is read in requests of this size, so that its start is usable before its end.
const MAX_DIRECT: u64 = 1 << 20;

impl Plan {
    /// Fills `span` from `jobs`, and returns the first failure. That fails only its own folios.
    pub(super) fn run(&self, image: &Image, jobs: Range<usize>, mut span: Span) -> Result {
        let mut result = Ok(());
        for job in self.jobs.get(jobs).unwrap_or_default() {
            task::pause()?;
            let mut part = span.take_until(job.extent.end());
            match self.fill(image, job, &mut part) {
                Ok(()) => part.finish(),
                Err(error) => result = result.and(Err(error)),
            }
        }
        result
    }

    /// Has the block device fill `span`, which reaches past the job only at the end of the file.
    pub(super) fn run_on_device(image: &Image, job: &Job, mut span: Span, wait: bool) -> Result {
        while !span.range().is_empty() {
            let Range { start, end } = span.range();
            let last = job.extent.end() <= start + MAX_DIRECT;
            let request = span.take_until(if last { end } else { start + MAX_DIRECT });
            let (at, len) = job
                .stored(&job.part(&request.range()))?
                .ok_or(Unit::WRONG_LENGTH)?;
            let (backing, bytes) = image.locate(at, len)?;
            backing.read_into(request, bytes, wait)?;
        }
        Ok(())
    }

    /// Fills `span` from a nested unit. Only the format can find its bytes, and only now.
    pub(super) fn run_nested(image: &Image, volume: &Volume, job: &Job, mut span: Span) -> Result {
        let Data::Encoded { unit, .. } = &job.extent.data else {
            return Err(Unit::WRONG_LENGTH);
        };
        let decoded = volume.decode_nested(&image.content(), unit)?;
        span.fill_pieces(|position, piece| {
            let rest = decoded.get((position - job.extent.offset) as usize..);
            let copied = copy_prefix(piece, rest.unwrap_or_default());
            (copied == piece.len())
                .then_some(())
                .ok_or(Unit::WRONG_LENGTH)
        })?;
        span.finish();
        Ok(())
    }

    fn fill(&self, image: &Image, job: &Job, span: &mut Span) -> Result {
        let part = span.range();
        match (job.route, &job.extent.data) {
            (Route::Zero, _) => span.zero_from(part.start),
            (Route::Decode, Data::Encoded { unit, .. }) => {
                let stored = self.transferred(image, job, &part)?;
                let mut output = span.map()?;
                let len = match stored {
                    Some(stored) => image.decode(unit, stored, &mut output)?,
                    None => image.fetch_and_decode(unit, &mut output)?,
                };
                if len != output.len() {
                    return Err(Unit::WRONG_LENGTH);
                }
            }
            (Route::Copy, Data::Plain(_)) => span.fill_pieces(|position, piece| {
                let part = position..position + piece.len() as u64;
                if let Some(stored) = self.transferred(image, job, &part)? {
                    copy_prefix(piece, stored);
                    return Ok(());
                }
                let (at, len) = job.stored(&part)?.ok_or(Unit::WRONG_LENGTH)?;
                let (backing, bytes) = image.locate(at, len)?;
                backing.read(bytes.start, piece)
            })?,
            _ => {
                span.fill_pieces(|at, piece| image.content().read_extent(&job.extent, at, piece))?
            }
        }
        Ok(())
    }

    /// Waits for the stored bytes that `part` of a job needs, if they come by a transfer.
    fn transferred(&self, image: &Image, job: &Job, part: &Range<u64>) -> Result<Option<&[u8]>> {
        let transfer = job
            .transfer
            .and_then(|index| self.transfers.get(usize::from(index)));
        let (Some(transfer), Some((at, len))) = (transfer, job.stored(part)?) else {
            return Ok(None);
        };
        let (_, bytes) = image.locate(at, len)?;
        Ok(Some(transfer.wait(bytes.start, len as usize)?))
    }
}
