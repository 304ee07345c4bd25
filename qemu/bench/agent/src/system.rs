// SPDX-License-Identifier: GPL-2.0
//! System calls that `std` lacks.

use std::ffi::{c_int, c_void, CString};
use std::fs::File;
use std::io::{BufRead, BufReader, Error, Result};
use std::os::fd::AsRawFd;
use std::{hint, ptr, slice};

use crate::number;

pub const PAGE: usize = 4096;

/// The unit of /proc/stat, which is part of the kernel's ABI.
const USER_HZ: f64 = 100.0;

fn check(status: c_int) -> Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(Error::last_os_error()),
    }
}

pub fn mount(kind: &str, source: &str, target: &str, options: &str) -> Result<()> {
    let (kind, source) = (CString::new(kind)?, CString::new(source)?);
    let (target, options) = (CString::new(target)?, CString::new(options)?);
    // SAFETY: Each pointer is to a C string that outlives the call.
    check(unsafe {
        libc::mount(
            source.as_ptr(),
            target.as_ptr(),
            kind.as_ptr(),
            libc::MS_RDONLY,
            options.as_ptr().cast(),
        )
    })
}

pub fn unmount(target: &str) -> Result<()> {
    let target = CString::new(target)?;
    // SAFETY: The pointer is to a C string that outlives the call.
    check(unsafe { libc::umount(target.as_ptr()) })
}

/// Makes a loop device bypass its file's page cache, which busybox's `losetup` cannot.
pub fn make_loop_direct(device: &str) -> Result<()> {
    const LOOP_SET_DIRECT_IO: libc::Ioctl = 0x4c08;
    let device = File::open(device)?;
    // SAFETY: This request takes an integer, and touches no memory of ours.
    check(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_SET_DIRECT_IO, 1_u64) })
}

/// Idle and I/O wait time over all CPUs. The kernel clocks these, but only samples busy time.
pub fn idle_seconds() -> Result<f64> {
    let mut line = String::new();
    BufReader::new(File::open("/proc/stat")?).read_line(&mut line)?;
    let fields = line.split_whitespace().skip(4).take(2);
    Ok(fields.map(number::<f64>).sum::<Result<f64>>()? / USER_HZ)
}

/// A private mapping, removed on drop.
pub struct Mapping {
    start: *mut c_void,
    length: usize,
}

impl Mapping {
    fn new(length: usize, protection: c_int, flags: c_int, file: c_int) -> Result<Self> {
        let flags = flags | libc::MAP_PRIVATE;
        // SAFETY: The kernel picks the address, so no existing memory is affected.
        match unsafe { libc::mmap(ptr::null_mut(), length, protection, flags, file, 0) } {
            libc::MAP_FAILED => Err(Error::last_os_error()),
            start => Ok(Self { start, length }),
        }
    }

    /// Maps a whole file, which must not change meanwhile.
    pub fn of(file: &File) -> Result<Self> {
        let length = file.metadata()?.len() as usize;
        Self::new(length, libc::PROT_READ, 0, file.as_raw_fd())
    }

    /// Takes memory that a guest with no swap cannot reclaim.
    pub fn populated(length: usize) -> Result<Self> {
        let flags = libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
        Self::new(length, libc::PROT_READ | libc::PROT_WRITE, flags, -1)
    }

    /// Faults a page in and returns it.
    pub fn touch(&self, page: usize) -> &[u8] {
        // SAFETY: The mapping is readable, nothing writes to it, and it lives as long as `self`.
        let bytes = unsafe { slice::from_raw_parts(self.start.cast::<u8>(), self.length) };
        let page = &bytes[page * PAGE..][..PAGE];
        hint::black_box(page[0]);
        page
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The range came from `mmap`, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.start, self.length) };
    }
}
