// SPDX-License-Identifier: GPL-2.0

//! Serves an image to the kernel through FUSE. It needs the Cargo feature `fuse`.
//!
//! The caller mounts, and hands over the descriptor of `/dev/fuse`. An image never changes, so the
//! kernel is told to keep all that it has been given, and to open files without asking.
//!
//! | Module | Job |
//! |---|---|
//! | `server` | the threads, from the handshake to the unmount |
//! | `settings` | what a mount shows, and to whom |
//! | `requests` | from each request to its reply |
//! | `tree` | lookups, attributes and listings |
//! | `nodes` | the inodes that the kernel holds, by its numbers for them |
//! | `xattrs` | who sees which xattrs |
//! | `content` | reads, and what is decoded ahead of them |
//! | `assemble` | a range of a file, from its extents |
//! | `streams` | whether a file is being read in order |
//! | `recent` | the files and directories that were used last |
//! | `decoded` | the bounded cache of decoded bytes |
//! | `report` | a failure's errno and message |

mod assemble;
mod content;
mod decoded;
mod nodes;
mod recent;
mod report;
mod requests;
mod server;
mod settings;
mod streams;
mod tree;
mod xattrs;

pub use server::{Activity, Server};
pub use settings::Settings;
