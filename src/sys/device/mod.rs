// SPDX-License-Identifier: GPL-2.0

//! What an image lies on: a block device, a regular file or raw flash.
//!
//! | Module | Job |
//! |---|---|
//! | `block` | a block device, and the reads that it offers |
//! | `bio` | the bios of one such read |
//! | `file` | a regular file, read without its `i_rwsem` |
//! | `flash` | raw flash, less its bad blocks |
//! | `handle` | references to paths, credentials, open files and open block devices |
//! | `stopwatch` | timing the periods in which a device is busy |

mod bio;
mod block;
mod file;
mod flash;
mod handle;
mod stopwatch;

use core::ffi::CStr;

use kernel::prelude::*;

pub(crate) use block::{Block, Transfer};
pub(crate) use file::{File, Presence};
pub(crate) use flash::Flash;
pub(super) use handle::{BlockHandle, Handle};
pub(crate) use stopwatch::Stopwatch;

use super::c;
use flash::FlashName;
use handle::{Credentials, Path};

/// Any kind of device.
pub(crate) enum Device {
    /// Read by bios.
    Block(Block),
    /// Read through its filesystem.
    File(File),
    /// Read by its driver, on the reader's thread.
    Flash(Flash),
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
    Flash(FlashName<'static>),
    /// Why it cannot be mounted.
    Useless(Error),
}

impl Descriptor {
    pub(super) fn new(file: Handle) -> Self {
        Self(match file.file_type() {
            _ if !file.is_readable() => Given::Useless(EBADF),
            c::S_IFBLK => Given::Block(file),
            c::S_IFREG => Given::File(file.path(), file.opener()),
            c::S_IFCHR => FlashName::of_node(file.device_number())
                .map_or(Given::Useless(ENOTBLK), Given::Flash),
            _ => Given::Useless(ENOTBLK),
        })
    }
}

/// What a name stands for.
enum Named<'a> {
    Block,
    File(Path),
    /// With its node, if it was named by that.
    Flash(FlashName<'a>, Option<Path>),
}

impl<'a> Named<'a> {
    /// A file comes first, as dumps of flash are often called `mtd0`.
    fn find(name: &'a CStr) -> Result<Self> {
        let path = match (Path::find(name), FlashName::parse(name)) {
            (Err(error), Some(flash)) if error == ENOENT => return Ok(Self::Flash(flash, None)),
            (path, _) => path?,
        };
        match (path.file_type(), FlashName::of_node(path.device_number())) {
            (c::S_IFBLK, _) => Ok(Self::Block),
            (c::S_IFREG, _) => Ok(Self::File(path)),
            (c::S_IFCHR, Some(flash)) => Ok(Self::Flash(flash, Some(path))),
            _ => Err(ENOTBLK),
        }
    }
}

impl Device {
    /// Whether `name` is a block device. What is no kind of device is `ENOTBLK`.
    pub(crate) fn is_block(name: &CStr) -> Result<bool> {
        Ok(matches!(Named::find(name)?, Named::Block))
    }

    /// What `name` is instead, when it is no kind of device.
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
        match Named::find(name)? {
            Named::Block => Block::new(BlockHandle::open(name)?).map(Self::Block),
            // Not by its name, which may have become a FIFO's.
            Named::File(path) => File::new(path.open()?).map(Self::File),
            Named::Flash(flash, node) => {
                // Opening the node checks `nodev` and the device cgroup.
                let _allowed = node.map(|node| node.open()).transpose()?;
                Flash::open(flash).map(Self::Flash)
            }
        }
    }

    /// Opens again what `given` was open on, so that our flags and position are our own.
    pub(super) fn reopen(given: &Descriptor) -> Result<Self> {
        match &given.0 {
            Given::Block(handle) => {
                Block::new(BlockHandle::open_number(handle.device_number())?).map(Self::Block)
            }
            Given::Flash(flash) => Flash::open(*flash).map(Self::Flash),
            Given::File(path, opener) => File::new(path.reopen(opener)?).map(Self::File),
            Given::Useless(error) => Err(*error),
        }
    }

    /// The length in bytes, when it was opened.
    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Block(block) => block.size(),
            Self::File(file) => file.size(),
            Self::Flash(flash) => flash.size(),
        }
    }
}
