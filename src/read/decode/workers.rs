// SPDX-License-Identifier: GPL-2.0

//! Running a mount's batches, in order, on up to one worker for each CPU.
//!
//! A worker sleeps until its batch's bytes arrive, which may be never. So each mount has a workqueue
//! of its own, and within it each cgroup has its own queue and workers, as on a loop device. Neither
//! a stalled disk nor a throttled cgroup then holds up anybody else.

use core::iter;

use kernel::prelude::*;
use kernel::sync::{Arc, SpinLock};

use super::image::Image;
use super::queue::{Job, Queue};
use super::read::Read;
use crate::read::per_cgroup::{CgroupRef, PerCgroup};
use crate::read::plan::tuning::MAX_WORKERS;
use crate::sys::cgroup::{CgroupId, Cgroups};
use crate::sys::memory::{memstall_if, without_fs_reclaim};
use crate::sys::standby::{Standby, Watchdog};
use crate::sys::task::{self, Cpu};
use crate::sys::workqueue::Workqueue;

/// An image, and the workers that read it.
pub(in crate::read) struct Workers {
    // First, as dropping it waits for the workers.
    workqueue: Workqueue,
    queues: Watchdog<PerCgroup<SpinLock<Queue>>>,
    image: Arc<Image>,
    count: usize,
    /// `threads=` limits the whole mount, so with it all cgroups share one queue.
    is_shared: bool,
}

impl Workers {
    pub(in crate::read) fn new(
        workqueue: Workqueue,
        standby: Arc<Standby>,
        image: Image,
        threads: Option<usize>,
    ) -> Result<Self> {
        let count = task::cpus().min(threads.unwrap_or(usize::MAX));
        Ok(Self {
            workqueue,
            queues: Watchdog::new(standby, PerCgroup::new()?)?,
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
        self.queues.target().get(owner, Queue::new)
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
            memstall_if(is_refault, || job.run(self.workers.image()));
        }
        self.spare_this_cpu();
    }

    /// Queues a job, or runs it here if the queue refuses it.
    pub(in crate::read) fn submit(&self, job: Job) {
        let refused = self.queue.lock().push(job, &self.cgroups);
        if let Some(job) = refused {
            self.wake(self.workers.count);
            job.run(self.workers.image());
        }
    }

    /// Sets workers to the waiting jobs, until `busy` are running.
    pub(in crate::read) fn wake(&self, busy: usize) {
        let (running, more, is_unattended) = {
            let mut queue = self.queue.lock();
            let running = queue.running;
            let more = busy.saturating_sub(running).min(queue.len);
            queue.running += more;
            (running, more, queue.len != 0 && queue.started == 0)
        };
        if is_unattended {
            self.workers.queues.arm();
        }
        // The kernel wakes a worker only among the CPUs that share a cache with the one named. If
        // that were always ours, workers could wait for it while the others idle.
        let cpus = iter::successors(Some(Cpu::current()), |cpu| Some(cpu.next()));
        for cpu in cpus.skip(1 + running).take(more) {
            let (queue, image) = (self.queue.clone(), self.workers.image.clone());
            let worker = move || {
                Queue::work(&queue, |job, cgroups| {
                    cgroups.enter(|| without_fs_reclaim(|| job.run(&image)));
                });
            };
            // With no memory for a work item, this thread is the worker.
            if self.workers.workqueue.spawn(cpu, worker).is_err() {
                Queue::work(&self.queue, |job, _| job.run(self.workers.image()));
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
