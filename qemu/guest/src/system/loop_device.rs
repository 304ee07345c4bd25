// SPDX-License-Identifier: GPL-2.0

//! Loop devices.

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use linux_raw_sys::loop_device::{LOOP_CLR_FD, LOOP_CTL_GET_FREE, LOOP_SET_DIRECT_IO, LOOP_SET_FD};
use rustix::ioctl::{ioctl, Ioctl, IoctlOutput, Opcode};

/// A request whose argument, if it has one, is an integer. So is its result.
struct Request(Opcode, usize);

// SAFETY: This file makes only such requests, and they touch no memory of ours.
unsafe impl Ioctl for Request {
    type Output = IoctlOutput;

    const IS_MUTATING: bool = false;

    fn opcode(&self) -> Opcode {
        self.0
    }

    fn as_ptr(&mut self) -> *mut c_void {
        std::ptr::without_provenance_mut(self.1)
    }

    unsafe fn output_from_ptr(
        result: IoctlOutput,
        _: *mut c_void,
    ) -> rustix::io::Result<IoctlOutput> {
        Ok(result)
    }
}

fn request(device: &File, request: u32, argument: usize) -> io::Result<IoctlOutput> {
    // SAFETY: As for `Request`.
    Ok(unsafe { ioctl(device, Request(request as Opcode, argument)) }?)
}

/// A loop device over a file.
pub struct Loop {
    device: File,
    pub path: String,
}

impl Loop {
    pub fn new(file: &Path) -> io::Result<Self> {
        let (control, file) = (File::open("/dev/loop-control")?, File::open(file)?);
        let path = format!("/dev/loop{}", request(&control, LOOP_CTL_GET_FREE, 0)?);
        let device = File::open(&path)?;
        request(&device, LOOP_SET_FD, file.as_raw_fd() as usize)?;
        Ok(Self { device, path })
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        let _ = request(&self.device, LOOP_CLR_FD, 0);
    }
}

/// Makes a loop device bypass its file's page cache, which busybox's `losetup` cannot.
pub fn make_loop_direct(device: &str) -> io::Result<()> {
    request(&File::open(device)?, LOOP_SET_DIRECT_IO, 1).map(drop)
}
