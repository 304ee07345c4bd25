// SPDX-License-Identifier: GPL-2.0

//! The life of one read: map, fetch, decode, land.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::prelude::GFP_KERNEL;
use kernel::sync::Arc;

use super::admission::{Admission, Ticket};
use super::image::Image;
use super::lanes::{Lanes, Order, Task};
use super::plan::{Job, Plan, Route};
use super::reach::Reach;
use super::{window, Resources};
use crate::format::{Data, Extent, Flow, Inode, Result, Unit, Volume};
use crate::sys::few::Few;
use crate::sys::folio::Unfilled;
use crate::sys::landing::Span;
use crate::sys::memory::Account;
use crate::sys::page_cache::Mapping;
use crate::sys::task;
use crate::sys::vfs::Readahead;

/// Work that is worth handing to another CPU, in the terms of [`Job::cost`].
const TASK_COST: u64 = 256 << 10;

/// How many shared units are decoded ahead of a reader that takes files in order.
const UNITS_AHEAD: usize = 3;

/// A file to be read.
pub(crate) struct File<'a> {
    /// Its image.
    pub(crate) volume: &'a Volume,
    /// What the format knows of it.
    pub(crate) inode: &'a Inode,
    /// Its page cache.
    pub(crate) mapping: Mapping<'a>,
}

impl File<'_> {
    pub(super) fn size(&self) -> u64 {
        self.inode.attributes.size
    }
}

/// Reads the files of one mount.
pub(crate) struct Engine {
    lanes: Lanes,
    admission: Arc<Admission>,
    /// Where the shared unit that was used last is stored, and the one that comes after it.
    recent_unit: AtomicU64,
    expected_unit: AtomicU64,
}

impl Engine {
    /// Decodes on up to `threads` workers, beside the readers themselves.
    pub(crate) fn new(resources: &Resources, image: Image, threads: Option<usize>) -> Result<Self> {
        let queue = resources.decoding_queue(image.depth)?;
        let count = task::cpus().min(threads.unwrap_or(usize::MAX));
        Ok(Self {
            lanes: Lanes::new(queue, count, image)?,
            admission: Admission::new()?,
            recent_unit: AtomicU64::new(0),
            expected_unit: AtomicU64::new(0),
        })
    }

    /// The image.
    #[inline]
    pub(crate) fn image(&self) -> &Image {
        self.lanes.image()
    }

    /// Fills one page on this thread, and says why if it cannot.
    pub(crate) fn read_page(&self, file: &File<'_>, page: Unfilled) -> Result {
        let reach = Reach::of(self.image(), file, page.range(), false);
        if let Some(error) = reach.failure {
            return Err(error);
        }
        let _ticket = Admission::enter(&self.admission, reach.len());
        let span = reach.land(file.mapping, core::iter::once(page))?;
        let plan = self.plan(file, reach, &span, true);
        self.split(file, &plan, span, true, |jobs, span| {
            plan.run(self.image(), jobs, span)
        })
    }

    /// Starts filling a window. Folios that fail stay unfilled, and come back to
    /// [`read_page`](Self::read_page) if somebody wants them.
    pub(crate) fn read_ahead(&self, file: &File<'_>, window: &mut Readahead<'_>) {
        window::adapt(window, &self.lanes);
        let _ = self.fill_window(file, window);
    }

    fn fill_window(&self, file: &File<'_>, window: &mut Readahead<'_>) -> Result {
        let reach = Reach::of(self.image(), file, window.range(), window.is_speculative());
        let ticket = Admission::enter(&self.admission, reach.len());
        let span = reach.land(file.mapping, core::iter::from_fn(|| window.next_folio()))?;
        window.extend_to(reach.kept.end);
        let plan = self.plan(file, reach, &span, false);
        self.decode_following_units(file, &plan);

        let range = span.range();
        let cost: u64 = plan
            .jobs
            .iter()
            .map(|job| job.cost(&job.part(&range)))
            .sum();
        if !window.is_ahead() && (cost <= TASK_COST || plan.jobs.len() == 1) {
            return self.split(file, &plan, span, false, |jobs, span| {
                plan.run(self.image(), jobs, span)
            });
        }

        let order = Self::order(plan, ticket)?;
        let (fault, mut own) = (window.fault(), None);
        let result = self.split(file, &order.plan, span, false, |jobs, span| {
            let is_own = fault.is_some_and(|fault| span.range().contains(&fault));
            let (order, span) = (order.clone(), Some(span));
            let task = Task { order, jobs, span };
            match is_own {
                true => own = Some(task),
                false => self.lanes.submit(task),
            }
            Ok(())
        });
        if !window.is_ahead() {
            // The reader would only sleep, so it takes the place of a lane.
            self.lanes.wake(self.lanes.count - 1);
            match own {
                Some(task) => task.run(self.image()),
                None => self.lanes.help(&order),
            }
        }
        self.lanes.wake(self.lanes.count);
        result
    }

    fn plan(&self, file: &File<'_>, reach: Reach, span: &Span, careful: bool) -> Plan {
        let mut plan = Plan {
            jobs: reach.jobs,
            transfers: Few::None,
            size: file.size(),
        };
        plan.start(self.image(), &span.range(), careful);
        plan
    }

    fn order(plan: Plan, _ticket: Option<Ticket>) -> Result<Arc<Order>> {
        let account = Account::current();
        Ok(Arc::new(
            Order {
                plan,
                account,
                _ticket,
            },
            GFP_KERNEL,
        )?)
    }

    /// Shares out `span`. The device gets what it can fill alone, and `run` the rest, in batches.
    fn split(
        &self,
        file: &File<'_>,
        plan: &Plan,
        mut span: Span,
        wait: bool,
        mut run: impl FnMut(Range<usize>, Span) -> Result,
    ) -> Result {
        let range = span.range();
        // Only spare pages lie before the first extent.
        drop(span.take_until(plan.jobs.first().map_or(0, |job| job.extent.offset)));

        let mut result = Ok(());
        let (mut first, mut cost) = (0, 0);
        for (index, job) in plan.jobs.iter().enumerate() {
            let end = job.extent.end();
            if !job.route.is_batched() {
                result = result.and(if job.route == Route::Device {
                    let part = span.take_until(if end == plan.size { range.end } else { end });
                    Plan::run_on_device(self.image(), job, part, wait)
                } else {
                    Plan::run_nested(self.image(), file.volume, job, span.take_until(end))
                });
                first = index + 1;
                continue;
            }
            cost += job.cost(&job.part(&range));
            let next = plan.jobs.get(index + 1);
            if cost >= TASK_COST || next.is_none_or(|next| !next.route.is_batched()) {
                result = result.and(run(first..index + 1, span.take_until(end)));
                (first, cost) = (index + 1, 0);
            }
        }

        // Otherwise what is left is spare, or could not be mapped.
        if span.range().start >= plan.size {
            span.zero_from(plan.size);
            span.finish();
        }
        result
    }

    /// If this file's shared unit follows the one before, has an idle CPU decode the next few.
    fn decode_following_units(&self, file: &File<'_>, plan: &Plan) {
        let mut units = plan.jobs.iter().filter_map(|job| match &job.extent.data {
            Data::Encoded { unit, .. } if unit.shared => Some(unit),
            _ => None,
        });
        let Some(last) = units.clone().next_back().filter(|_| self.lanes.count > 1) else {
            return;
        };
        if self.recent_unit.swap(last.start.offset, Relaxed) == last.start.offset {
            return;
        }
        let expected = self.expected_unit.load(Relaxed);
        let in_order = units.any(|unit| unit.start.offset == expected);
        // A duplicate file goes back to an old unit, and does not break the order.
        if in_order || !self.image().shared.holds(last) {
            // It is only a guess, so a failure matters to nobody.
            let _ = self.look_ahead(file, in_order);
        }
    }

    fn look_ahead(&self, file: &File<'_>, decode: bool) -> Result {
        let image = self.image();
        let (mut jobs, mut seen) = (Few::None, 0);
        file.volume
            .following_units(&image.content(), file.inode, &mut |unit: &Unit| {
                if seen == 0 {
                    self.expected_unit.store(unit.start.offset, Relaxed);
                }
                seen += 1;
                if decode && !image.shared.holds(unit) {
                    let data = Data::Encoded {
                        unit: unit.clone(),
                        skip: 0,
                    };
                    jobs.push(Job::new(&Extent {
                        offset: 0,
                        len: 0,
                        data,
                    }))?;
                }
                Ok(if decode && seen < UNITS_AHEAD {
                    Flow::Continue
                } else {
                    Flow::Stop
                })
            })?;
        if !jobs.is_empty() {
            let all = 0..jobs.len();
            let order = Self::order(
                Plan {
                    jobs,
                    transfers: Few::None,
                    size: 0,
                },
                None,
            )?;
            for job in all {
                let (order, jobs) = (order.clone(), job..job + 1);
                self.lanes.submit(Task {
                    order,
                    jobs,
                    span: None,
                });
            }
            // A reader that outruns one lane sleeps, and leaves its CPU to the last.
            self.lanes.wake(self.lanes.count);
        }
        Ok(())
    }
}
