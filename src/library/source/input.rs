// SPDX-License-Identifier: GPL-2.0

//! A device from a path or a pipe.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use super::device::Device;
use super::spool::Spool;

/// The filesystem of the pipes that have no name.
const PIPEFS_MAGIC: u32 = 0x5049_5045;

impl Device {
    /// Opens a regular file or a block device. A pipe such as `/dev/stdin` is copied to a temporary
    /// file first.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        if !path.metadata()?.file_type().is_fifo() {
            return Self::from_file(File::open(path)?);
        }
        // Opening a named one would wait for a writer, which may never come.
        if rustix::fs::statfs(path)?.f_type as u32 != PIPEFS_MAGIC {
            let cause = "it is a pipe with a name: give it as standard input";
            return Err(io::Error::new(io::ErrorKind::NotSeekable, cause));
        }
        Self::from_stream(File::open(path)?)
    }

    /// What is left of standard input.
    pub fn stdin() -> io::Result<Self> {
        let mut file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let kind = file.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Self::from_stream(file);
        }
        let position = file.stream_position()?;
        Ok(Self::from_file(file)?.skip(position))
    }

    /// Reads `stream` to its end, into a temporary file.
    pub fn from_stream(mut stream: impl Read) -> io::Result<Self> {
        let mut spool = Spool::default();
        while spool.take_from(&mut stream)?? != 0 {}
        spool.finish()
    }
}
