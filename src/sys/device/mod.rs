// SPDX-License-Identifier: GPL-2.0

//! What an image lies on: a block device or a regular file.
//!
//! | Module | Job |
//! |---|---|
//! | `block` | a block device, and the reads that it offers |
//! | `bio` | the bios of one such read |
//! | `file` | a regular file, read without its `i_rwsem` |
//! | `handle` | references to paths, credentials and open files |
//! | `stopwatch` | timing the periods in which a device is busy |

mod bio;
mod block;
mod file;
mod handle;
mod stopwatch;

use core::ffi::CStr;

use kernel::prelude::*;

pub(crate) use block::{Block, Transfer};
pub(crate) use file::{File, Presence};
pub(super) use handle::Handle;
pub(crate) use stopwatch::Stopwatch;

use super::c;
use handle::{Credentials, Path};

/// Either kind of device.
pub(crate) enum Device {
    /// Read by bios.
    Block(Block),
    /// Read through its filesystem.
    File(File),
}

/// What a mount context keeps of a descriptor that it is given as its source.
///
/// Anyone in a user namespace can give one. An open file may hold the context in turn, directly or
/// as a socket does, and neither would ever be freed. So only a block device is kept open.
pub(super) struct Descriptor(Given);

enum Given {
    /// Closing it could detach a loop device.
    Block(Handle),
    File(Path, Credentials),
    /// Why it cannot be mounted.
    Useless(Error),
}

impl Descriptor {
    pub(super) fn new(file: Handle) -> Self {
        Self(match file.file_type() {
            _ if !file.is_readable() => Given::Useless(EBADF),
            c::S_IFBLK => Given::Block(file),
            c::S_IFREG => Given::File(file.path(), file.opener()),
            _ => Given::Useless(ENOTBLK),
        })
    }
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

    /// Opens again what `given` was open on, so that our flags and position are our own.
    pub(super) fn reopen(given: &Descriptor) -> Result<Self> {
        match &given.0 {
            Given::Block(handle) => Block::open_number(handle.device_number()).map(Self::Block),
            Given::File(path, opener) => File::new(path.reopen(opener)?).map(Self::File),
            Given::Useless(error) => Err(*error),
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
