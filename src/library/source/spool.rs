// SPDX-License-Identifier: GPL-2.0

//! Bytes that come in order, kept so that they can be read in any order.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use rustix::fs::{access, Access};

use super::device::Device;
use crate::sparse::write_sparse;

/// A block of zeros of this size takes no room in the file.
const HOLE: usize = 32 << 10;

/// Where temporary files go: `$TMPDIR`, or else `/var/tmp`. Many systems keep `/tmp` in memory.
pub fn temporary_directory() -> PathBuf {
    let is_named = std::env::var_os("TMPDIR").is_some_and(|it| !it.is_empty());
    match is_named || access("/var/tmp", Access::WRITE_OK).is_err() {
        true => std::env::temp_dir(),
        false => "/var/tmp".into(),
    }
}

/// A file with no name in the [`temporary_directory`].
pub fn temporary_file() -> io::Result<File> {
    tempfile::tempfile_in(temporary_directory())
}

#[derive(Default)]
pub struct Spool {
    file: Option<File>,
    written: u64,
    held: Vec<u8>,
}

impl Spool {
    /// The most that is taken at a time. Less than this stays in memory.
    pub const STEP: usize = 256 << 10;

    /// Takes the next bytes of `stream` and counts them. The inner failure is the
    /// stream's, and the bytes before it are kept. The outer one is the temporary file's.
    pub fn take_from(&mut self, stream: &mut dyn Read) -> io::Result<io::Result<usize>> {
        if self.held.len() == Self::STEP {
            self.flush()?;
        }
        let room = Self::STEP - self.held.len();
        Ok(stream.take(room as u64).read_to_end(&mut self.held))
    }

    /// Whether the latest take has met the end of its stream.
    pub fn is_drained(&self) -> bool {
        self.held.len() < Self::STEP
    }

    fn flush(&mut self) -> io::Result<()> {
        let file = self.file.take().map_or_else(temporary_file, Ok)?;
        write_sparse(self.file.insert(file), &self.held, self.written, HOLE)?;
        self.written += self.held.len() as u64;
        self.held.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Device> {
        if self.file.is_some() {
            self.flush()?;
        }
        let Some(file) = self.file else {
            return Ok(self.held.into());
        };
        file.set_len(self.written)?;
        Device::from_file(file)
    }
}
