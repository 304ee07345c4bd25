// SPDX-License-Identifier: GPL-2.0

//! A run of bytes that may hold an image: a file, memory, or what another image wraps.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

use crate::format::{Error, Result};

/// What a [`Device`] is a part of.
pub trait Storage: Send + Sync {
    /// How many bytes it has.
    fn size(&self) -> u64;

    /// Fills `buffer` from `offset`. The caller keeps within the size.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result;

    /// An offset up to which, from `offset` on, there is only blank space.
    fn next_data(&self, offset: u64) -> u64 {
        offset
    }
}

struct FileStorage {
    file: File,
    size: u64,
}

impl Storage for FileStorage {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        let read = self.file.read_exact_at(buffer, offset);
        read.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::Truncated,
            kind => Error::System(kind),
        })
    }

    fn next_data(&self, offset: u64) -> u64 {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Ok(data) => data,
            Err(Errno::NXIO) => self.size,
            Err(_) => offset,
        }
    }
}

impl Storage for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        buffer.copy_from_slice(&self[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

/// The image itself, or one of its extra devices. Clones share their storage.
#[derive(Clone)]
pub struct Device {
    pub(crate) storage: Arc<dyn Storage>,
    /// Where it starts in the storage.
    pub(crate) start: u64,
    len: u64,
}

impl Device {
    /// All of `storage`.
    pub fn new(storage: Arc<dyn Storage>) -> Self {
        Self {
            start: 0,
            len: storage.size(),
            storage,
        }
    }

    /// Opens a regular file or a block device.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        // Opening one would wait for its writer.
        if path.as_ref().metadata()?.file_type().is_fifo() {
            let cause = "it is a pipe, and an image is not read in order: save it to a file first";
            return Err(io::Error::new(io::ErrorKind::NotSeekable, cause));
        }
        let mut file = File::open(path)?;
        if file.metadata()?.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        // A block device's metadata has no length.
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self::new(Arc::new(FileStorage { file, size })))
    }

    /// Leaves out the first `offset` bytes.
    pub fn skip(self, offset: u64) -> Self {
        let offset = offset.min(self.len);
        Self {
            start: self.start + offset,
            len: self.len - offset,
            ..self
        }
    }

    /// How many bytes it has.
    pub fn size(&self) -> u64 {
        self.len
    }

    /// Fills `buffer` from `offset`, or gives [`Error::Truncated`].
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        match offset.checked_add(buffer.len() as u64) {
            Some(end) if end <= self.len => self.storage.read_at(buffer, self.start + offset),
            _ => Err(Error::Truncated),
        }
    }

    /// The `N` bytes at `offset`.
    pub fn read_array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_at(&mut bytes, offset).map(|()| bytes)
    }

    /// See [`Storage::next_data`]. `offset` is below the size.
    pub fn next_data(&self, offset: u64) -> u64 {
        let data = self.storage.next_data(self.start + offset);
        data.saturating_sub(self.start).clamp(offset, self.len)
    }
}

impl From<Vec<u8>> for Device {
    fn from(bytes: Vec<u8>) -> Self {
        Self::new(Arc::new(bytes))
    }
}
