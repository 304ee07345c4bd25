// SPDX-License-Identifier: GPL-2.0

//! On-disk bytes to inodes, directory entries, xattrs and extents.
//!
//! Portable: Kbuild and Cargo compile these same files. A format does no I/O and keeps no cache; it
//! asks a [`Source`] for bytes, and says where a file's bytes are and how they are encoded.
//!
//! | Module | Job |
//! |---|---|
//! | `interface` | the [`Format`] trait, which each format's folder implements |
//! | `disk` | the smaller trait for a format that holds a disk, and the tree that it shows |
//! | `declaration` | a format's names and signatures, and what it holds |
//! | `table` | the macro behind the table of formats, which is in this file |
//! | `volume` | an image of any format, and the checks that hold for every format |
//! | `extras` | the questions that only one format can answer |
//! | `clusters` | e2compr's questions among those |
//! | `fact` | what a format tells of an image |
//! | `node` | inodes and directory entries |
//! | `extent` | extents and units |
//! | `source` | where bytes come from |
//! | `window` | records parsed where they lie in the cache |
//! | `name_index` | a hash table over a large directory that has no index of its own |
//! | `fields` | integers from bytes, and arithmetic that cannot panic |
//! | `limits` | the most that an image may ask for |
//! | `size` | sizes as people type them |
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

#[macro_use]
mod table;

// The table of formats, in the order they are tried. Magics at the start come first: the bytes at
// 1024 are file data in those formats.
formats! {
    "squashfs" => squashfs::Squashfs,
    "cramfs" => cramfs::Cramfs,
    "lofi" => lofi::Lofi,
    "simg" => simg::Simg,
    "cloop" => cloop::Cloop,
    "erofs" => erofs::Erofs,
    "e2compr" => e2compr::E2compr,
}

mod clusters;
mod declaration;
pub mod disk;
mod extent;
mod extras;
mod fact;
pub mod fields;
pub mod foreign;
mod interface;
pub mod limits;
pub mod name_index;
mod node;
pub mod size;
mod source;
pub mod uuid;
mod volume;
pub mod window;

pub use crate::error::{unless_damaged, Error, Result};
pub use clusters::ClusterQuery;
pub use declaration::{Declaration, Holds, Signature};
pub use extent::{Data, Extent, Framing, Length, Location, Scatter, Unit};
pub use fact::{Fact, FactSink, Facts};
pub use foreign::Foreign;
pub use interface::{Audit, Flow, Format, Options, RunningCrc, Sink, Summary, Warnings};
pub use node::{Attributes, DirEntry, Kind, Timestamp};
pub use source::Source;
pub use volume::{Inode, Volume};
