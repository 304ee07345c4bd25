// SPDX-License-Identifier: GPL-2.0

//! On-disk bytes to inodes, directory entries, xattrs and extents.
//!
//! Portable: Kbuild and Cargo compile these same files. A format does no I/O and keeps no cache; it
//! asks a [`Source`] for bytes, and says where a file's bytes are and how they are encoded.
//!
//! | Module | Job |
//! |---|---|
//! | `interface` | the [`Format`] trait, which each format's folder implements |
//! | `volume` | the probe table, and the checks that hold for every format |
//! | `node` | inodes and directory entries |
//! | `extent` | extents and units |
//! | `source` | where bytes come from |
//! | `window` | records parsed where they lie in the cache |
//! | `name_index` | a hash table over a large directory that has no index of its own |
//! | `fields` | integers from bytes, and arithmetic that cannot panic |
//! | `limits` | the most that an image may ask for |
//! | `size` | sizes as people type them |
//! | `disk` | the tree that a format shows if it holds a disk |
//! | `foreign` | what a file that is no image turns out to be |
//! | `uuid` | identities for images that store none |

#![forbid(unsafe_code)]
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]

pub mod disk;
mod extent;
pub mod fields;
mod foreign;
mod interface;
pub mod limits;
pub mod name_index;
mod node;
pub mod size;
mod source;
pub mod uuid;
mod volume;
pub mod window;

#[cfg(feature = "cloop")]
pub mod cloop;
#[cfg(feature = "cramfs")]
pub mod cramfs;
#[cfg(feature = "e2compr")]
pub mod e2compr;
#[cfg(feature = "erofs")]
pub mod erofs;
#[cfg(feature = "lofi")]
pub mod lofi;
#[cfg(feature = "simg")]
pub mod simg;
#[cfg(feature = "squashfs")]
pub mod squashfs;

pub use crate::error::{unless_damaged, Error, Result};
pub use extent::{Data, Extent, Framing, Length, Location, Scatter, Unit};
pub use foreign::Foreign;
pub use interface::{
    ClusterQuery, Facts, Flow, Format, Options, RunningCrc, Sink, Summary, Warnings,
};
pub use node::{Attributes, DirEntry, Kind, Timestamp};
pub use source::Source;
pub use volume::{Inode, Volume};
