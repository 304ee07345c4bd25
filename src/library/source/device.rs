// SPDX-License-Identifier: GPL-2.0

//! A run of bytes that may hold an image: a file, memory, a reader, or what another image wraps.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use rustix::io::Errno;

use crate::format::{Error, Result};

/// Bytes that any thread can read at any offset. A [`Device`] is a part of one.
pub trait ReadAt: Send + Sync {
    /// How many bytes it has.
    fn size(&self) -> u64;

    /// Fills `buffer` from `offset`. The caller keeps within the size.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result;

    /// An offset up to which, from `offset` on, there is only blank space.
    fn next_data(&self, offset: u64) -> u64 {
        offset
    }

    /// The first part of `range` that a sparse image skips. Reading there gives [`SKIPPED`].
    fn first_gap(&self, _range: Range<u64>) -> Option<Range<u64>> {
        None
    }

    /// The file that has exactly these bytes, if there is one.
    fn file(&self) -> Option<&File> {
        None
    }
}

/// What reading gives where a sparse image has no bytes.
pub const SKIPPED: Error = Error::Options("the sparse image skips these bytes");

/// The failure of a reader, which may be reading a [`Device`].
pub(crate) fn cause(error: io::Error) -> Error {
    match error.downcast() {
        Ok(error) => error,
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Error::Truncated,
        Err(error) => Error::System(error.kind()),
    }
}

struct OpenFile {
    file: File,
    size: u64,
}

impl ReadAt for OpenFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        self.file.read_exact_at(buffer, offset).map_err(cause)
    }

    fn next_data(&self, offset: u64) -> u64 {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Ok(data) => data,
            Err(Errno::NXIO) => self.size,
            Err(_) => offset,
        }
    }

    fn file(&self) -> Option<&File> {
        Some(&self.file)
    }
}

/// A reader has one position, so threads take turns.
struct SharedReader<R> {
    reader: Mutex<R>,
    size: u64,
}

impl<R: Read + Seek + Send> ReadAt for SharedReader<R> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        let mut reader = self.reader.lock().expect("a reader panicked");
        reader.seek(SeekFrom::Start(offset)).map_err(cause)?;
        reader.read_exact(buffer).map_err(cause)
    }
}

impl ReadAt for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        buffer.copy_from_slice(&self[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

/// The image itself, or one of its extra devices. Clones share their bytes.
#[derive(Clone)]
pub struct Device {
    pub(super) whole: Arc<dyn ReadAt>,
    /// Where it starts in `whole`.
    pub(super) start: u64,
    len: u64,
}

impl Device {
    /// All of `whole`.
    pub fn new(whole: Arc<dyn ReadAt>) -> Self {
        Self {
            start: 0,
            len: whole.size(),
            whole,
        }
    }

    /// All of a regular file or a block device.
    pub fn from_file(mut file: File) -> io::Result<Self> {
        if file.metadata()?.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        // A block device's metadata has no length.
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self::new(Arc::new(OpenFile { file, size })))
    }

    /// All that `reader` has, such as a [`File`](crate::File) of another image.
    pub fn from_reader(mut reader: impl Read + Seek + Send + 'static) -> io::Result<Self> {
        let size = reader.seek(SeekFrom::End(0))?;
        let reader = Mutex::new(reader);
        Ok(Self::new(Arc::new(SharedReader { reader, size })))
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

    /// Leaves out what follows the first `len` bytes.
    pub fn take(self, len: u64) -> Self {
        Self {
            len: len.min(self.len),
            ..self
        }
    }

    /// As much of `range` as it has.
    pub fn part(&self, range: Range<u64>) -> Self {
        self.clone().take(range.end).skip(range.start)
    }

    /// The same bytes and those that [`take`](Self::take) has left out, if it has left out any.
    pub(crate) fn with_rest(&self) -> Option<Self> {
        let longer = Self::new(Arc::clone(&self.whole)).skip(self.start);
        (longer.len > self.len).then_some(longer)
    }

    /// See [`ReadAt::file`].
    pub fn file(&self) -> Option<&File> {
        self.whole.file().filter(|_| self.len == self.whole.size())
    }

    /// How many bytes it has.
    pub fn size(&self) -> u64 {
        self.len
    }

    /// Fills `buffer` from `offset`, or gives [`Error::Truncated`].
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        match offset.checked_add(buffer.len() as u64) {
            Some(end) if end <= self.len => self.whole.read_at(buffer, self.start + offset),
            _ => Err(Error::Truncated),
        }
    }

    /// The `N` bytes at `offset`.
    pub fn read_array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_at(&mut bytes, offset).map(|()| bytes)
    }

    /// See [`ReadAt::next_data`]. `offset` is below the size.
    pub fn next_data(&self, offset: u64) -> u64 {
        let data = self.whole.next_data(self.start + offset);
        data.saturating_sub(self.start).clamp(offset, self.len)
    }

    /// See [`ReadAt::first_gap`].
    pub fn first_gap(&self, range: Range<u64>) -> Option<Range<u64>> {
        let within = self.start + range.start.min(self.len)..self.start + range.end.min(self.len);
        let gap = self.whole.first_gap(within)?;
        Some(gap.start - self.start..gap.end - self.start)
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Device({} bytes)", self.len)
    }
}

impl From<Vec<u8>> for Device {
    fn from(bytes: Vec<u8>) -> Self {
        Self::new(Arc::new(bytes))
    }
}
