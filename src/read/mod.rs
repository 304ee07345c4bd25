// SPDX-License-Identifier: GPL-2.0

//! The engine: extents to I/O to decoding to folios, for every format.
//!
//! | Module | Job |
//! |---|---|
//! | `engine` | the life of one read |
//! | `window` | how far to read ahead |
//! | `reach` | which extents a window needs, and the folios that they land in |
//! | `admission` | how many folios may be locked at once |
//! | `plan` | the route of each extent, and the I/O that is started for it |
//! | `task` | carrying out a part of a plan |
//! | `lanes` | running tasks on all CPUs |
//! | `image` | the devices and caches of a mount, as a format's `Source` |
//! | `backing` | one device, and the cache of its stored bytes |
//! | `foresight` | what that cache reads beyond a miss |
//! | `shared` | the cache of decoded units that several files use |
//! | `pool`, `library` | decoder state for all mounts; the kernel's decoders |
//! | `counters` | what `/sys/fs/zrofs` shows |

#![forbid(unsafe_code)]
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

mod admission;
mod backing;
mod counters;
mod engine;
mod foresight;
mod image;
mod lanes;
mod library;
#[path = "plan.rs"]
mod plan;
mod pool;
mod reach;
mod shared;
mod task;
mod window;

use kernel::prelude::*;
use kernel::sync::Arc;

pub(crate) use counters::Counter;
pub(crate) use engine::{Engine, File};
pub(crate) use image::{Image, Placement};

use crate::format;
use crate::sys::log::Line;
use crate::sys::shrinker::Shrinker;
use crate::sys::sysfs::Directory;
use crate::sys::work::Queue;

/// The greatest stack depth of a mount. With the image at the bottom, images nest one deeper.
const MAX_DEPTH: usize = 3;

/// What the engines of all mounts share.
pub(crate) struct Resources {
    pool: Arc<pool::Pool>,
    _shrinker: Shrinker<pool::Pool>,
    /// One for each stack depth, so that work never waits for a worker of its own queue.
    queues: KVec<Arc<Queue>>,
    sysfs: Directory,
}

impl Resources {
    /// Makes them, once for the module.
    pub(crate) fn new() -> Result<Self> {
        let pool = pool::Pool::new()?;
        let mut queues = KVec::new();
        // A stacked mount also reads its device on a queue, apart from the one that decodes.
        for level in 0..=2 * MAX_DEPTH {
            queues.push(Arc::new(Queue::new(level)?, GFP_KERNEL)?, GFP_KERNEL)?;
        }
        Ok(Self {
            _shrinker: Shrinker::new(pool.clone())?,
            pool,
            queues,
            sysfs: Directory::new(&Line::of(format_args!("zrofs")), None)?,
        })
    }

    fn queue(&self, level: usize) -> format::Result<Arc<Queue>> {
        let queue = self.queues.get(level).cloned();
        queue.ok_or(format::Error::Limit(
            "images or overlays nested more than 4 deep",
        ))
    }

    fn decoding_queue(&self, depth: usize) -> format::Result<Arc<Queue>> {
        self.queue(2 * depth)
    }

    fn reading_queue(&self, depth: usize) -> format::Result<Option<Arc<Queue>>> {
        (2 * depth)
            .checked_sub(1)
            .map(|level| self.queue(level))
            .transpose()
    }
}

impl From<Error> for format::Error {
    fn from(error: Error) -> Self {
        match error == ENOMEM {
            true => Self::NoMemory,
            false => Self::System(error),
        }
    }
}

impl From<kernel::alloc::AllocError> for format::Error {
    fn from(_: kernel::alloc::AllocError) -> Self {
        Self::NoMemory
    }
}
