// SPDX-License-Identifier: GPL-2.0

//! Mapped files and pinned memory.

use std::ffi::c_void;
use std::fs::File;
use std::ptr::null_mut;
use std::{io, slice};

use rustix::mm::{madvise, mmap, mmap_anonymous, munmap, Advice, MapFlags, ProtFlags};
use rustix::param::page_size;

/// Whole pages, which are unmapped on drop.
pub struct Mapping {
    start: *mut c_void,
    len: usize,
}

impl Mapping {
    fn of_file(file: &File, offset: u64, len: usize, flags: MapFlags) -> io::Result<Self> {
        let len = len.next_multiple_of(page_size());
        // SAFETY: The kernel picks the address, so no existing memory is affected.
        let start = unsafe { mmap(null_mut(), len, ProtFlags::READ, flags, file, offset) }?;
        Ok(Self { start, len })
    }

    /// Maps a part of a file, which must not change meanwhile.
    pub fn shared(file: &File, offset: u64, len: usize) -> io::Result<Self> {
        Self::of_file(file, offset, len, MapFlags::SHARED)
    }

    /// Maps all of such a file, as a program's loader would.
    pub fn private(file: &File) -> io::Result<Self> {
        Self::of_file(file, 0, file.metadata()?.len() as usize, MapFlags::PRIVATE)
    }

    /// Takes memory that a guest with no swap cannot reclaim.
    pub fn pinned(len: usize) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::POPULATE;
        // SAFETY: The kernel picks the address, so no existing memory is affected.
        let start = unsafe { mmap_anonymous(null_mut(), len, access, flags) }?;
        Ok(Self { start, len })
    }

    /// Faults the pages in, with an error in place of SIGBUS.
    pub fn populate(&self) -> io::Result<()> {
        // SAFETY: The range is ours, and this advice changes none of its bytes.
        Ok(unsafe { madvise(self.start, self.len, Advice::LinuxPopulateRead) }?)
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: The range is readable, nothing writes to it, and it lives as long as `self`.
        unsafe { slice::from_raw_parts(self.start.cast(), self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The range is ours, and no longer borrowed.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}
