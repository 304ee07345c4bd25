// SPDX-License-Identifier: GPL-2.0

//! Cutting a plan into pieces that can be filled apart, and choosing who fills them.

use core::ops::Range;

use super::readahead::{Kind, Window};
use super::requests::Plan;
use super::step::Route;
use super::tuning::{BATCH_COST, MAX_DIRECT_REQUEST};

/// What fills a batch. The numbers are those of the plan's steps.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// These steps, on any CPU. Each waits only for its own stored bytes.
    Run(Range<usize>),
    /// One request to the device of a [`Route::Direct`] step. Zeros follow the end of the file.
    Direct(usize),
    /// A [`Route::Nested`] step, on the reader's thread, as only that has the format at hand.
    Nested(usize),
    /// Zeros, after the end of the file.
    Zero,
    /// Nothing: the bytes are of a spare page, or could not be mapped.
    Skip,
}

/// A piece of a plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    /// Bytes of the file, and at least one.
    pub bytes: Range<u64>,
    /// What fills them.
    pub action: Action,
}

/// Who runs a plan's [`Action::Run`] batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dispatch {
    /// The reader: it waits for them, and there is too little to share.
    Reader,
    /// The workers: the reader has other things to do.
    Workers,
    /// The workers on other CPUs. The reader has other things to do, but runs a batch rather than
    /// wait for it.
    OtherCpus,
    /// Both, as the reader would only sleep. After a page fault it runs just the batch of its page.
    Both,
}

impl Plan {
    /// The batches, which cover the written pages in order, each byte once.
    #[inline]
    pub fn batches(&self) -> impl Iterator<Item = Batch> + '_ {
        let (mut start, mut next) = (self.cover.written.start, 0);
        core::iter::from_fn(move || {
            if start >= self.cover.written.end {
                return None;
            }
            let (end, action) = self.cut(start, &mut next);
            let end = end.min(self.cover.written.end);
            let bytes = core::mem::replace(&mut start, end)..end;
            Some(Batch { bytes, action })
        })
    }

    /// The end and the action of the batch at `start`. It moves `next` past the steps that end.
    fn cut(&self, start: u64, next: &mut usize) -> (u64, Action) {
        let (cover, first) = (&self.cover, *next);
        let Some(step) = cover.steps.get(first) else {
            return match start >= cover.size {
                true => (cover.written.end, Action::Zero),
                false => (cover.written.end, Action::Skip),
            };
        };
        let mut end = step.extent.end();
        match step.route {
            _ if start < step.extent.offset => (step.extent.offset, Action::Skip),
            Route::Direct if end - start > MAX_DIRECT_REQUEST => {
                (start + MAX_DIRECT_REQUEST, Action::Direct(first))
            }
            Route::Direct => {
                *next += 1;
                match end == cover.size {
                    true => (cover.written.end, Action::Direct(first)),
                    false => (end, Action::Direct(first)),
                }
            }
            Route::Nested => {
                *next += 1;
                (end, Action::Nested(first))
            }
            _ => {
                let mut cost = 0;
                for step in cover.steps.iter().skip(first) {
                    if cost >= BATCH_COST || matches!(step.route, Route::Direct | Route::Nested) {
                        break;
                    }
                    cost += step.cost(&cover.written);
                    end = step.extent.end();
                    *next += 1;
                }
                (end, Action::Run(first..*next))
            }
        }
    }

    /// Who runs the batches.
    #[inline]
    pub fn dispatch(&self, window: &Window) -> Dispatch {
        let (steps, written) = (&self.cover.steps, &self.cover.written);
        let cost = || steps.iter().map(|step| step.cost(written)).sum::<u64>();
        match window.kind {
            Kind::Retry => Dispatch::Reader,
            Kind::Async if window.has_helper => Dispatch::OtherCpus,
            Kind::Async => Dispatch::Workers,
            _ if steps.len() == 1 || cost() <= BATCH_COST => Dispatch::Reader,
            _ => Dispatch::Both,
        }
    }
}
