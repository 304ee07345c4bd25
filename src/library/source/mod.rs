// SPDX-License-Identifier: GPL-2.0

//! An image's bytes, as stored and as decoded.
//!
//! | Module | Job |
//! |---|---|
//! | `device` | a run of bytes: a file, memory, a reader, or what another image wraps |
//! | `host` | devices and decoders as a [`Source`](crate::format::Source), for any number of threads |
//! | `cache` | the bounded cache behind that |
//! | `crates` | crates in place of the kernel's decoders |
//! | `liblzma_first` | liblzma ahead of our LZMA decoder, where only speed counts |

mod cache;
mod crates;
mod device;
mod host;
mod liblzma_first;

pub use crates::HostLibrary;
pub use device::{Device, ReadAt};
pub use host::{Chunk, HostSource};
