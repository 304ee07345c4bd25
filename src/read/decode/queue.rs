// SPDX-License-Identifier: GPL-2.0

//! The jobs that wait for one cgroup's workers.
//!
//! When the kernel cannot make threads, no worker may come. A watchdog then fails the folios of the
//! waiting jobs, so that whoever wants them wakes and reads for itself. Readers run their own jobs
//! until a worker has started.

use core::mem;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

use super::image::Image;
use super::read::Read;
use crate::env::Buffer;
use crate::format::{Source, Unit};
use crate::read::per_cgroup::{CgroupState, PerCgroup};
use crate::read::plan::tuning::{MAX_QUEUED, MAX_WORKER_CHECKS, WORKER_CHECK_MS};
use crate::sys::cgroup::Cgroups;
use crate::sys::landing::Span;
use crate::sys::standby::Watch;

/// How many workers have started, on any mount.
static STARTS: AtomicUsize = AtomicUsize::new(0);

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
    /// What is left of a batch that no worker came for. Dropping it may wait for the device.
    Abandoned(Arc<Read>),
}

impl Job {
    /// The bytes of the folios that it keeps locked.
    fn locked(&self) -> u64 {
        match self {
            Self::Batch { span, .. } => span.range().end - span.range().start,
            Self::SharedUnit(_) | Self::Abandoned(_) => 0,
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
            Self::Abandoned(read) => {
                drop(read);
                Ok(())
            }
        };
    }
}

/// Jobs that wait, each with the cgroups that pay for it.
pub(super) struct Queue {
    ring: Buffer<Option<(Job, Cgroups)>>,
    head: usize,
    pub(super) len: usize,
    /// The bytes of locked folios that wait with them.
    pub(super) backlog: u64,
    /// The workers that will look at the queue again.
    pub(super) running: usize,
    /// Those of them that have a thread.
    pub(super) started: usize,
    /// How many checks in a row have found none started.
    misses: u32,
    /// [`STARTS`] at the last of those.
    starts_seen: usize,
    /// Set from when the watchdog gives up on them until one starts.
    is_starved: bool,
}

impl Queue {
    pub(super) fn new() -> Result<Arc<SpinLock<Self>>> {
        let queue = Self {
            ring: Buffer::new(MAX_QUEUED).ok_or(ENOMEM)?,
            head: 0,
            len: 0,
            backlog: 0,
            running: 0,
            started: 0,
            misses: 0,
            starts_seen: 0,
            is_starved: false,
        };
        Arc::pin_init(new_spinlock!(queue), GFP_KERNEL)
    }

    /// Hands the job back if there is no room for it, or no thread to be had.
    pub(super) fn push(&mut self, job: Job, cgroups: &Cgroups) -> Option<Job> {
        if self.is_starved {
            return Some(job);
        }
        let Some(slot @ None) = self.ring.get_mut((self.head + self.len) % MAX_QUEUED) else {
            return Some(job);
        };
        self.len += 1;
        self.backlog += job.locked();
        *slot = Some((job, cgroups.clone()));
        None
    }

    pub(super) fn pop_if(&mut self, wanted: impl FnOnce(&Job) -> bool) -> Option<(Job, Cgroups)> {
        let slot = self.ring.get_mut(self.head)?;
        let (job, cgroups) = slot.take_if(|(job, _)| wanted(job))?;
        self.head = (self.head + 1) % MAX_QUEUED;
        self.len -= 1;
        self.backlog -= job.locked();
        Some((job, cgroups))
    }

    /// Is one of the running workers, until no job is left.
    pub(super) fn work(this: &SpinLock<Self>, mut run: impl FnMut(Job, Cgroups)) {
        STARTS.fetch_add(1, Relaxed);
        let mut queue = this.lock();
        (queue.started, queue.misses, queue.is_starved) = (queue.started + 1, 0, false);
        while let Some((job, cgroups)) = queue.pop_if(|_| true) {
            drop(queue);
            run(job, cgroups);
            queue = this.lock();
        }
        (queue.started, queue.running) = (queue.started - 1, queue.running - 1);
    }

    /// Notes a check that has found no worker started. While others start, ours is likely just in line.
    fn miss(&mut self) {
        let starts = STARTS.load(Relaxed);
        let is_stuck = mem::replace(&mut self.starts_seen, starts) == starts && self.misses != 0;
        self.misses = self.misses.saturating_add(1);
        self.is_starved |= is_stuck || self.misses >= MAX_WORKER_CHECKS;
    }

    /// Takes the folios of one batch, if the queue is starved.
    fn abandon(&mut self) -> Option<Span> {
        let is_starved = self.is_starved;
        let is_batch = |slot: &&mut Option<_>| matches!(slot, Some((Job::Batch { .. }, _)));
        let slot = self.ring.iter_mut().find(is_batch).filter(|_| is_starved)?;
        let (job, cgroups) = slot.take()?;
        self.backlog -= job.locked();
        let Job::Batch { read, span, .. } = job else {
            return None;
        };
        *slot = Some((Job::Abandoned(read), cgroups));
        Some(span)
    }
}

impl CgroupState for SpinLock<Queue> {}

impl Watch for PerCgroup<SpinLock<Queue>> {
    const MILLISECONDS: u32 = WORKER_CHECK_MS;

    fn check(&self) -> bool {
        self.any(|this| {
            let mut queue = this.lock();
            if queue.started != 0 || queue.running == 0 {
                return false;
            }
            queue.miss();
            while let Some(span) = queue.abandon() {
                drop(queue);
                drop(span);
                queue = this.lock();
            }
            !queue.is_starved
        })
    }
}
