// SPDX-License-Identifier: GPL-2.0

//! An image's bytes, as stored and as decoded.
//!
//! | Module | Job |
//! |---|---|
//! | `device` | a run of bytes: a file, memory, a reader, or what another image wraps |
//! | `input` | a device from a path or a pipe |
//! | `reader` | reading a device in order, or around its damage |
//! | `joined` | parts of a device, joined into another |
//! | `spool` | bytes that come in order, in a temporary file |
//! | `host` | devices and decoders as a [`Source`](crate::format::Source), for any number of threads |
//! | `cache` | the bounded cache behind that |
//! | `budget` | a bound on what a search may decode |
//! | `objects` | a composefs object store, as one more device |
//! | `crates` | crates in place of the kernel's decoders |
//! | `liblzma_first` | liblzma ahead of our LZMA decoder, where only speed counts |

mod budget;
mod cache;
mod crates;
mod device;
mod host;
mod input;
mod joined;
mod liblzma_first;
mod objects;
mod reader;
mod spool;

pub(crate) use budget::Budget;
pub use crates::HostLibrary;
pub(crate) use device::cause;
pub use device::{Device, ReadAt, SKIPPED};
#[cfg(feature = "fuse")]
pub(crate) use host::UnitKey;
pub use host::{Chunk, HostSource};
pub(crate) use joined::{Joined, Origin};
pub(crate) use objects::ObjectStore;
pub(crate) use reader::sought;
pub use reader::DeviceReader;
pub(crate) use spool::Spool;
pub use spool::{temporary_directory, temporary_file};
