// SPDX-License-Identifier: GPL-2.0

//! Running a mount's batches, in order, on up to one worker for each CPU.
//!
//! A worker sleeps until its batch's bytes arrive, which may be never. So each mount has a workqueue
//! of its own, and within it each cgroup has its own queue and workers, as on a loop device. Neither
//! a stalled disk nor a throttled cgroup then holds up anybody else.

use core::iter;
use core::ops::Range;

use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

use super::image::Image;
use super::read::Read;
use crate::env::Buffer;
use crate::format::{Source, Unit};
use crate::read::per_cgroup::{CgroupRef, PerCgroup};
use crate::read::plan::tuning::{MAX_QUEUED, MAX_WORKERS};
use crate::read::plan::Storage;
use crate::sys::cgroup::{CgroupId, Cgroups};
use crate::sys::landing::Span;
use crate::sys::memory::{memstall_if, without_fs_reclaim};
use crate::sys::task::{self, Cpu};
use crate::sys::workqueue::Workqueue;

/// Something that is worth one hand-off.
pub(in crate::read) enum Job {
    /// Filling `span` from some steps of a read.
    Batch {
        /// The [id](crate::sys::page_cache::Mapping::id) of the file's mapping.
        file: usize,
        read: Arc<Read>,
        steps: Range<usize>,
        span: Span,
    },
    /// Decoding a unit into the cache, before anybody has asked for it.
    SharedUnit(KBox<Unit>),
}

impl Job {
    /// The bytes of the folios that it keeps locked.
    fn locked(&self) -> u64 {
        match self {
            Self::Batch { span, .. } => span.range().end - span.range().start,
            Self::SharedUnit(_) => 0,
        }
    }

    /// Nobody waits for the result: whoever finds a folio unfilled reads it again, and is told why.
    pub(in crate::read) fn run(self, image: &Image) {
        let _ = match self {
            Self::Batch {
                read, steps, span, ..
            } => read.run(image, steps, span),
            Self::SharedUnit(unit) if image.has_decoded(&unit) => Ok(()),
            Self::SharedUnit(unit) => image.content().decoded(&unit, 0).map(drop),
        };
    }
}

/// Jobs that wait, each with the cgroups that pay for it.
struct Queue {
    ring: Buffer<Option<(Job, Cgroups)>>,
    head: usize,
    len: usize,
    /// The bytes of locked folios that wait with them.
    backlog: u64,
    /// The workers that will look at the queue again.
    running: usize,
}

impl Queue {
    fn new() -> Result<Arc<SpinLock<Self>>> {
        let queue = Self {
            ring: Buffer::new(MAX_QUEUED).ok_or(ENOMEM)?,
            head: 0,
            len: 0,
            backlog: 0,
            running: 0,
        };
        Arc::pin_init(new_spinlock!(queue), GFP_KERNEL)
    }

    /// Hands the job back if there is no room for it.
    fn push(&mut self, job: Job, cgroups: &Cgroups) -> Option<Job> {
        let Some(slot @ None) = self.ring.get_mut((self.head + self.len) % MAX_QUEUED) else {
            return Some(job);
        };
        self.len += 1;
        self.backlog += job.locked();
        *slot = Some((job, cgroups.clone()));
        None
    }

    fn pop_if(&mut self, wanted: impl FnOnce(&Job) -> bool) -> Option<(Job, Cgroups)> {
        let slot = self.ring.get_mut(self.head)?;
        let (job, cgroups) = slot.take_if(|(job, _)| wanted(job))?;
        self.head = (self.head + 1) % MAX_QUEUED;
        self.len -= 1;
        self.backlog -= job.locked();
        Some((job, cgroups))
    }

    /// A running worker's next job. With none, the worker has stopped.
    fn pop_or_stop(this: &SpinLock<Self>) -> Option<(Job, Cgroups)> {
        let mut queue = this.lock();
        let next = queue.pop_if(|_| true);
        if next.is_none() {
            queue.running -= 1;
        }
        next
    }
}

/// An image, and the workers that read it.
pub(in crate::read) struct Workers {
    // First, as dropping it waits for the workers.
    workqueue: Workqueue,
    queues: PerCgroup<SpinLock<Queue>>,
    image: Arc<Image>,
    count: usize,
    /// `threads=` limits the whole mount, so with it all cgroups share one queue.
    is_shared: bool,
}

impl Workers {
    pub(in crate::read) fn new(
        workqueue: Workqueue,
        image: Image,
        threads: Option<usize>,
    ) -> Result<Self> {
        let count = task::cpus().min(threads.unwrap_or(usize::MAX));
        Ok(Self {
            workqueue,
            queues: PerCgroup::new()?,
            image: Arc::new(image, GFP_KERNEL)?,
            count: count.clamp(1, MAX_WORKERS),
            is_shared: threads.is_some(),
        })
    }

    #[inline]
    pub(in crate::read) fn image(&self) -> &Image {
        &self.image
    }

    /// How many may run for one queue.
    #[inline]
    pub(in crate::read) fn count(&self) -> usize {
        self.count
    }

    /// The bytes of locked folios that wait in the current task's queue.
    pub(in crate::read) fn backlog(&self) -> u64 {
        let queue = self.queue_of(&Cgroups::current());
        queue.map_or(0, |queue| queue.lock().backlog)
    }

    /// The current task's way into its queue.
    pub(in crate::read) fn submitter(&self) -> Result<Submitter<'_>> {
        let cgroups = Cgroups::current();
        Ok(Submitter {
            workers: self,
            queue: self.queue_of(&cgroups)?,
            cgroups,
            wanted: self.count,
        })
    }

    fn queue_of(&self, cgroups: &Cgroups) -> Result<CgroupRef<SpinLock<Queue>>> {
        let owner = match self.is_shared {
            true => CgroupId::default(),
            false => cgroups.id(),
        };
        self.queues.get(owner, Queue::new)
    }
}

/// Adds jobs to a queue. Dropping it sets workers to those that still wait.
pub(in crate::read) struct Submitter<'a> {
    workers: &'a Workers,
    queue: CgroupRef<SpinLock<Queue>>,
    cgroups: Cgroups,
    /// How many workers are to run once this is dropped.
    wanted: usize,
}

impl Submitter<'_> {
    /// Leaves this CPU to the reader, who will [catch up](Self::catch_up). A worker there would hold
    /// the reader off until the queue ran dry, and all would then wait for its next window.
    pub(in crate::read) fn spare_this_cpu(&mut self) {
        self.wanted = (self.workers.count - 1).max(1);
    }

    /// Runs the batches of `file` here while the reader `would_wait`, and they are next in line.
    pub(in crate::read) fn catch_up(mut self, file: usize, would_wait: impl Fn() -> bool) {
        let is_own = |job: &Job| matches!(job, Job::Batch { file: owner, .. } if *owner == file);
        while would_wait() {
            let next = task::pause()
                .ok()
                .and_then(|()| self.queue.lock().pop_if(is_own));
            let Some((job, _)) = next else {
                return;
            };
            let is_refault = matches!(&job, Job::Batch { span, .. } if span.is_refault());
            without_fs_reclaim(|| memstall_if(is_refault, || job.run(self.workers.image())));
        }
        self.spare_this_cpu();
    }

    /// Queues a job, or runs it here if too many wait.
    pub(in crate::read) fn submit(&self, job: Job) {
        let refused = self.queue.lock().push(job, &self.cgroups);
        if let Some(job) = refused {
            self.wake(self.workers.count);
            job.run(self.workers.image());
        }
    }

    /// Sets workers to the waiting jobs, until `busy` are running.
    pub(in crate::read) fn wake(&self, busy: usize) {
        let (running, more) = {
            let mut queue = self.queue.lock();
            let running = queue.running;
            let more = busy.saturating_sub(running).min(queue.len);
            queue.running += more;
            (running, more)
        };
        // The kernel wakes a worker only among the CPUs that share a cache with the one named. If
        // that were always ours, workers could wait for it while the others idle.
        let cpus = iter::successors(Some(Cpu::current()), |cpu| Some(cpu.next()));
        for cpu in cpus.skip(1 + running).take(more) {
            let (queue, image) = (self.queue.clone(), self.workers.image.clone());
            let worker = move || {
                while let Some((job, cgroups)) = Queue::pop_or_stop(&queue) {
                    cgroups.enter(|| without_fs_reclaim(|| job.run(&image)));
                }
            };
            // With no memory for a work item, this thread is the worker.
            if self.workers.workqueue.spawn(cpu, worker).is_err() {
                while let Some((job, _)) = Queue::pop_or_stop(&self.queue) {
                    job.run(self.workers.image());
                }
            }
        }
    }

    /// Runs the batches of `own` here, for as long as they are next in line.
    pub(in crate::read) fn help(&self, own: &Arc<Read>) {
        let is_own = |job: &Job| matches!(job, Job::Batch { read, .. } if Arc::ptr_eq(read, own));
        let next = || self.queue.lock().pop_if(is_own);
        while let Some((job, _)) = next() {
            job.run(self.workers.image());
        }
    }
}

impl Drop for Submitter<'_> {
    fn drop(&mut self) {
        self.wake(self.wanted);
    }
}
