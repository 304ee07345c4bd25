// SPDX-License-Identifier: GPL-2.0

//! Unpacks an image into a directory or a tar archive.
//!
//! | Module | Job |
//! |---|---|
//! | `one` | extracts an image |
//! | `all` | extracts every image of a file, nested ones too |
//! | `raw` | writes out an image's own bytes |
//! | `selection` | the entries that were asked for |
//! | `batch` | those entries in batches, compactly |
//! | `twins` | names that the target may not tell apart |
//! | `space` | whether they fit the disk |
//! | `inode` | symlink targets and xattrs |
//! | `report` | progress, lost paths, and what had to be left out |
//! | `unpack` | writes a directory tree, on all cores |
//! | `schedule` | which thread writes what |
//! | `tree` | the directories, reached only by descriptors |
//! | `runs` | a file's content, in runs that are worth a write |
//! | `attributes` | owners, xattrs, modes and times |
//! | `tar` | writes an archive instead |
//! | `pax` | the archive's headers |
//! | `compress` | compresses the archive, if its name says so |

mod all;
mod attributes;
mod batch;
mod compress;
mod inode;
mod one;
mod pax;
mod raw;
mod report;
mod runs;
mod schedule;
mod selection;
mod space;
mod tar;
mod tree;
mod twins;
mod unpack;

pub use all::{extract_all, Everything, Extracted};
pub use one::{extract, Settings, Target};
pub use raw::extract_raw;
pub use report::{Omission, Outcome};
