// SPDX-License-Identifier: GPL-2.0

//! Running a mount's tasks, in order, on up to one worker for each CPU.

use core::ops::Range;

use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

use super::admission::Ticket;
use super::image::Image;
use super::plan::Plan;
use crate::env::Buffer;
use crate::format::{Data, Source};
use crate::sys::landing::Span;
use crate::sys::memory::{without_fs_reclaim, Account};
use crate::sys::work::{Crew, Queue, Worker};

/// Beyond this, one reader cannot keep up with the lanes anyway.
pub(super) const MAX_LANES: usize = 16;

/// When this many tasks wait, whoever has more runs them itself.
const MAX_WAITING: usize = 128;

/// A plan that several threads work on, and who pays for the memory that they use.
pub(super) struct Order {
    pub(super) plan: Plan,
    pub(super) account: Account,
    pub(super) _ticket: Option<Ticket>,
}

/// A part of a plan that is worth one hand-off.
pub(super) struct Task {
    pub(super) order: Arc<Order>,
    pub(super) jobs: Range<usize>,
    /// Where the jobs land. Without it, they only warm the shared cache.
    pub(super) span: Option<Span>,
}

impl Task {
    fn len(&self) -> u64 {
        self.span
            .as_ref()
            .map_or(0, |span| span.range().end - span.range().start)
    }

    /// Nobody waits for the result: whoever finds a folio unfilled reads it again, and is told why.
    pub(super) fn run(self, image: &Image) {
        let plan = &self.order.plan;
        let Some(span) = self.span else {
            for job in plan.jobs.get(self.jobs).unwrap_or_default() {
                match &job.extent.data {
                    Data::Encoded { unit, .. } if !image.shared.holds(unit) => {
                        let _ = image.content().decoded(unit, 0);
                    }
                    _ => {}
                }
            }
            return;
        };
        let _ = plan.run(image, self.jobs, span);
    }
}

struct Waiting {
    ring: Buffer<Option<Task>>,
    head: usize,
    count: usize,
    /// The bytes of locked folios that wait with the tasks.
    bytes: u64,
    /// A bit for each lane that is not running.
    idle: u32,
}

impl Waiting {
    fn pop_if(&mut self, wanted: impl FnOnce(&Task) -> bool) -> Option<Task> {
        let task = self.ring.get_mut(self.head)?.take_if(|task| wanted(task))?;
        self.head = (self.head + 1) % MAX_WAITING;
        self.count -= 1;
        self.bytes -= task.len();
        Some(task)
    }
}

#[pin_data]
struct Shop {
    #[pin]
    waiting: SpinLock<Waiting>,
    image: Image,
}

impl Worker for Shop {
    fn work(&self, lane: usize) {
        let next = || {
            let mut waiting = self.waiting.lock();
            let task = waiting.pop_if(|_| true);
            if task.is_none() {
                waiting.idle |= 1 << lane;
            }
            task
        };
        without_fs_reclaim(|| {
            while let Some(task) = next() {
                let order = task.order.clone();
                order.account.charge(|| task.run(&self.image));
            }
        });
    }
}

/// An image, and the workers that read it. Dropping it waits for them.
pub(super) struct Lanes {
    crew: Crew<Shop>,
    pub(super) count: usize,
}

impl Lanes {
    pub(super) fn new(queue: Arc<Queue>, count: usize, image: Image) -> Result<Self> {
        let count = count.clamp(1, MAX_LANES);
        let waiting = Waiting {
            ring: Buffer::new(MAX_WAITING).ok_or(ENOMEM)?,
            head: 0,
            count: 0,
            bytes: 0,
            idle: (1 << count) - 1,
        };
        let shop = pin_init!(Shop {
            waiting <- new_spinlock!(waiting),
            image,
        });
        let crew = Crew::new(queue, count, KBox::pin_init(shop, GFP_KERNEL)?)?;
        Ok(Self { crew, count })
    }

    #[inline]
    pub(super) fn image(&self) -> &Image {
        &self.crew.image
    }

    /// The bytes of locked folios that wait for a lane.
    pub(super) fn backlog(&self) -> u64 {
        self.crew.waiting.lock().bytes
    }

    /// Adds a task, which starts no later than the next call to [`wake`](Self::wake).
    pub(super) fn submit(&self, task: Task) {
        let mut guard = self.crew.waiting.lock();
        let waiting = &mut *guard;
        match waiting
            .ring
            .get_mut((waiting.head + waiting.count) % MAX_WAITING)
        {
            Some(slot @ None) => {
                waiting.count += 1;
                waiting.bytes += task.len();
                *slot = Some(task);
            }
            _ => {
                drop(guard);
                self.wake(self.count);
                task.run(self.image());
            }
        }
    }

    /// Sets idle lanes to the waiting tasks, until `busy` lanes are running.
    pub(super) fn wake(&self, busy: usize) {
        let mut waiting = self.crew.waiting.lock();
        let running = self.count - waiting.idle.count_ones() as usize;
        for _ in 0..busy
            .min(self.count)
            .saturating_sub(running)
            .min(waiting.count)
        {
            let lane = waiting.idle.trailing_zeros();
            waiting.idle &= !(1 << lane);
            self.crew.wake(lane as usize);
        }
    }

    /// Runs the tasks of `order` here, for as long as they are next in line.
    pub(super) fn help(&self, order: &Arc<Order>) {
        let next = || {
            self.crew
                .waiting
                .lock()
                .pop_if(|task| Arc::ptr_eq(&task.order, order))
        };
        while let Some(task) = next() {
            task.run(self.image());
        }
    }
}
