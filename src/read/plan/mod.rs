// SPDX-License-Identifier: GPL-2.0

//! Every decision about a read, as functions from what was seen to what to do.
//!
//! Portable: Kbuild and Cargo compile these same files. Nothing here does I/O, takes a lock or reads
//! a clock, and the page size is a parameter.
//!
//! | Module | Job |
//! |---|---|
//! | `readahead` | what a window is for, and how wide the next one is |
//! | `dense` | what is read beyond a miss, in a file that is used densely |
//! | `cover` | the extents that a window needs, and the pages that they land in |
//! | `step` | one extent, and the route of its bytes |
//! | `requests` | the [`Plan`]: each step's route, and the merged I/O |
//! | `batches` | cutting a plan into pieces, and who runs them |
//! | `read_around` | what the cache of stored bytes reads beyond a miss |
//! | `fetch_around` | which stored bytes are fetched around a miss, on a slow device |
//! | `unused` | which of the bytes that were fetched ahead nobody has used yet |
//! | `profile`, `recording` | what a program's start used, and noting that |
//! | `decode_ahead` | when shared units are decoded before they are asked for |
//! | `drop_behind` | when a second copy of a file's bytes can go |
//! | `tuning` | every value that these and the executor go by |

#![forbid(unsafe_code)]
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

pub mod batches;
pub mod cover;
pub mod decode_ahead;
pub mod dense;
pub mod drop_behind;
pub mod fetch_around;
pub mod profile;
pub mod read_around;
pub mod readahead;
pub mod recording;
pub mod requests;
pub mod step;
pub mod tuning;
pub mod unused;

pub use batches::{Action, Dispatch};
pub use cover::Cover;
pub use decode_ahead::DecodeAhead;
pub use drop_behind::DropBehind;
pub use fetch_around::FetchAround;
pub use read_around::{Locality, ReadAround};
pub use readahead::{Kind, Window};
pub use requests::{Plan, Request, Storage, Target};
pub use step::{Route, Step};
