// SPDX-License-Identifier: GPL-2.0

//! Turning stored bytes into a file's.
//!
//! | Module | Job |
//! |---|---|
//! | `workers` | running batches on all CPUs, for each cgroup apart |
//! | `queue` | the batches that wait, and what becomes of them if no worker starts |
//! | `read` | a plan whose I/O has started, and running its batches |
//! | `image` | a mount's devices and caches, as the formats and the planner see them |
//! | `unit_cache` | the cache of decoded units that several files use |
//! | `pool`, `library` | decoder state for all mounts; the kernel's decoders |

mod image;
mod library;
mod pool;
mod queue;
mod read;
mod unit_cache;
mod workers;

pub(crate) use image::Image;
pub(super) use image::Planned;
pub(super) use pool::Pool;
pub(super) use queue::Job;
pub(super) use read::Read;
pub(super) use workers::Workers;
