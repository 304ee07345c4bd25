// SPDX-License-Identifier: GPL-2.0

//! The module's formats, decoders and read planner, built for the host, and what stands in for the kernel.
//!
//! | Module | Job |
//! |---|---|
//! | `env` | allocation and checksums |
//! | `library` | crates in place of the kernel's decoders |
//! | `liblzma_first` | liblzma ahead of our LZMA decoder, where only speed counts |
//! | `device` | a run of bytes: a file, memory, or what another image wraps |
//! | `source` | an image's bytes, as stored and as decoded |
//! | `cache` | the bounded cache behind `source` |
//! | `image` | an open image: paths, contents and xattrs |
//! | `walk` | every entry under a directory, once |
//! | `scan` | the images inside a file |

mod cache;
#[path = "../codec/mod.rs"]
pub mod codec;
pub mod device;
pub mod env;
#[path = "../error.rs"]
mod error;
#[path = "../format/mod.rs"]
pub mod format;
pub mod image;
mod liblzma_first;
pub mod library;
#[path = "../read/plan/mod.rs"]
pub mod plan;
pub mod scan;
pub mod source;
pub mod walk;

impl std::error::Error for error::Error {}
