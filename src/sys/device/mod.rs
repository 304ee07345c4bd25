// SPDX-License-Identifier: GPL-2.0

//! What an image lies on: a block device or a regular file.
//!
//! | Module | Job |
//! |---|---|
//! | `block` | a block device, and the reads that it offers |
//! | `bio` | the bios of one such read |
//! | `dax` | a block device whose bytes are memory |
//! | `file` | a regular file, read without its `i_rwsem` |
//! | `handle` | references to paths and open files |

mod bio;
mod block;
mod dax;
mod file;
mod handle;

use core::ffi::CStr;

use kernel::prelude::*;

pub(crate) use block::{Block, Transfer};
pub(crate) use dax::{Dax, DaxExtent};
pub(crate) use file::File;
pub(super) use handle::Handle;

use super::c;
use handle::Path;

/// Either kind of device.
pub(crate) enum Device {
    /// Read by bios.
    Block(Block),
    /// Read through its filesystem.
    File(File),
}

fn is_block(path: &Path) -> Result<bool> {
    match path.file_type() {
        c::S_IFBLK => Ok(true),
        c::S_IFREG => Ok(false),
        _ => Err(ENOTBLK),
    }
}

impl Device {
    /// Whether `name` is a block device. Anything but that or a regular file is `ENOTBLK`.
    pub(crate) fn is_block(name: &CStr) -> Result<bool> {
        is_block(&Path::find(name)?)
    }

    /// What `name` is instead, when it is neither.
    #[cold]
    pub(crate) fn why_not(name: &CStr) -> &'static str {
        match Path::find(name).map(|path| path.file_type()) {
            Ok(c::S_IFIFO) => "a pipe, and an image is not read in order: save it to a file first",
            Ok(c::S_IFDIR) => "a directory, not a block device or a file",
            Ok(c::S_IFCHR) => "a character device, not a block device or a file",
            _ => "not a block device or a file",
        }
    }

    /// Opens `name` for reading, without claiming it.
    pub(crate) fn open(name: &CStr) -> Result<Self> {
        let path = Path::find(name)?;
        match is_block(&path)? {
            true => Block::open(name).map(Self::Block),
            // Not by its name, which may have become a FIFO's.
            false => File::new(path.open()?).map(Self::File),
        }
    }

    /// Opens again what `given` is open on, so that our flags and position are our own.
    pub(super) fn reopen(given: &Handle) -> Result<Self> {
        if !given.is_readable() {
            return Err(EBADF);
        }
        match given.file_type() {
            c::S_IFBLK => Block::open_number(given.device_number()).map(Self::Block),
            c::S_IFREG => File::new(given.reopen()?).map(Self::File),
            _ => Err(ENOTBLK),
        }
    }

    /// The length in bytes, when it was opened.
    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Block(block) => block.size(),
            Self::File(file) => file.size(),
        }
    }
}
