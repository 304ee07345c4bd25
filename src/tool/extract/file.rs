// SPDX-License-Identifier: GPL-2.0

//! A regular file, which is whole or absent.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::Result;
use rustix::fs::{self as sys, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;
use zrofs::format::{Data, Flow, Inode};
use zrofs::image::Image;

use super::tree::{exists, explain, remove};

/// Content is written once this much is at hand, while it is still in the CPU's cache.
pub const RUN: usize = 256 << 10;

/// A longer extent is read in parts.
const PART: usize = 1 << 20;

/// An aligned block of zeros of this size becomes a hole. Some mkfs tools store holes as zeros.
const HOLE: usize = 32 << 10;

/// A file that is being written. It is removed unless it is [kept](Self::keep).
pub struct Unfinished {
    pub file: File,
    directory: Arc<OwnedFd>,
    /// The name that it has for now.
    name: Option<Vec<u8>>,
}

impl Unfinished {
    /// Creates `name`, which must not exist. It cannot be read until it is given its mode.
    pub fn create(directory: Arc<OwnedFd>, name: &[u8]) -> io::Result<Self> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(Self {
            file: (sys::openat(&directory, name, flags, Mode::WUSR).map_err(explain)?).into(),
            directory,
            name: Some(name.to_vec()),
        })
    }

    /// Creates a file that is to become `name`, under a name that says what it is.
    pub fn beside(directory: Arc<OwnedFd>, name: &[u8], overwrite: bool) -> io::Result<Self> {
        match sys::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(_) if !overwrite => return Err(exists()),
            Ok(_) | Err(Errno::NOENT) => {}
            Err(errno) => return Err(errno.into()),
        }
        let partial = format!(".zrofs-partial-{:016x}", RandomState::new().hash_one(name));
        Self::create(directory, partial.as_bytes())
    }

    /// Gives the file its `name`, if it has another.
    pub fn keep(mut self, name: &[u8], overwrite: bool) -> io::Result<()> {
        let (directory, old) = (&*self.directory, self.name.as_deref().unwrap_or(name));
        let rename = |flags| sys::renameat_with(directory, old, directory, name, flags);
        let replace = || sys::renameat(directory, old, directory, name);
        if old != name {
            match if overwrite {
                replace()
            } else {
                rename(RenameFlags::NOREPLACE)
            } {
                Err(Errno::ISDIR) if overwrite => remove(directory, name).and_then(|()| replace()),
                // NFS lacks the flag. The name was free when the file was created.
                Err(Errno::INVAL | Errno::NOSYS) => replace(),
                renamed => renamed,
            }
            .map_err(explain)?;
        }
        self.name = None;
        Ok(())
    }

    /// Writes `bytes`, but for blocks of zeros. The file must already have its size.
    pub fn write_sparsely(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        static ZEROS: [u8; HOLE] = [0; HOLE];
        let write = |part: Range<usize>| {
            (self.file).write_all_at(&bytes[part.clone()], offset + part.start as u64)
        };
        let first = (offset.next_multiple_of(HOLE as u64) - offset) as usize;
        let mut written = 0;
        for at in (first..bytes.len()).step_by(HOLE) {
            if bytes[at..].starts_with(&ZEROS) {
                write(written..at)?;
                written = at + HOLE;
            }
        }
        write(written..bytes.len())
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            // The failure that led here is the one to report.
            let _ = sys::unlinkat(&self.directory, &name[..], AtFlags::empty());
        }
    }
}

/// One thread's buffer for content.
pub struct Reader(Vec<u8>);

impl Reader {
    pub fn new() -> Self {
        Self(vec![0; RUN + PART])
    }

    /// Gives `sink` each run of bytes in `range` of a file, with its offset. Holes are left out.
    pub fn read(
        &mut self,
        image: &Image,
        inode: &Inode,
        range: Range<u64>,
        mut sink: impl FnMut(&[u8], u64) -> io::Result<()>,
    ) -> Result<()> {
        let (mut start, mut held) = (range.start, 0);
        let mut written = Ok(());
        image.for_each_extent(inode, range, |extent, part| {
            if matches!(extent.data, Data::Hole) {
                return Ok(Flow::Continue);
            }
            for at in part.clone().step_by(PART) {
                if held >= RUN || (held != 0 && at != start + held as u64) {
                    written = sink(&self.0[..std::mem::take(&mut held)], start);
                    if written.is_err() {
                        return Ok(Flow::Stop);
                    }
                }
                start = at - held as u64;
                let len = (part.end - at).min(PART as u64) as usize;
                image.read_extent_at(extent, &mut self.0[held..][..len], at)?;
                held += len;
            }
            Ok(Flow::Continue)
        })?;
        written?;
        if held != 0 {
            sink(&self.0[..held], start)?;
        }
        Ok(())
    }
}

/// Whether [`Unfinished::write_sparsely`] might leave out some of `bytes`.
pub fn may_be_sparse(bytes: &[u8]) -> bool {
    bytes
        .chunks_exact(HOLE)
        .any(|block| block.starts_with(&[0; 16]))
}
