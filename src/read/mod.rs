// SPDX-License-Identifier: GPL-2.0

//! The engine: extents to I/O to decoding to folios, for every format.
//!
//! Each module uses only those below it here.
//!
//! | Module | Job |
//! |---|---|
//! | `engine` | the executor: map, plan, claim folios, start I/O, hand out batches |
//! | `replay` | fetching the stored bytes that a profile names |
//! | `dax` | finding the pages of a file that lie whole on a DAX device |
//! | `resources`, `share` | what all mounts share; caches that some have in common |
//! | `decode` | running batches: a mount's workers, decoder state, the cache of decoded units |
//! | `io` | a mount's devices, and the caches of their stored bytes |
//! | `budget` | how many folios a cgroup may have locked |
//! | `per_cgroup` | state that each busy cgroup has of its own |
//! | `recorder` | recording what a mount's readers use |
//! | `counters` | what a mount counts and traces |
//! | `plan` | every decision and tuning value, with no kernel type |

#![forbid(unsafe_code)]
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

mod budget;
mod counters;
pub(crate) mod dax;
mod decode;
mod engine;
mod io;
mod per_cgroup;
// It is also part of the host's library, which exports it.
#[allow(unreachable_pub)]
pub(crate) mod plan;
mod recorder;
pub(crate) mod replay;
mod resources;
mod share;

use kernel::prelude::*;

pub(crate) use counters::Counter;
pub(crate) use decode::Image;
pub(crate) use engine::{Engine, File};
pub(crate) use io::{Placement, TOO_DEEP};
pub(crate) use resources::Resources;
pub(crate) use share::{Share, Shares};

use crate::format;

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
