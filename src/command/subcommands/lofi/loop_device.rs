// SPDX-License-Identifier: GPL-2.0

//! Linux's loop devices.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{mem, ptr};

use anyhow::{Context, Result};
use linux_raw_sys::loop_device::{loop_config, LOOP_CLR_FD, LOOP_CONFIGURE, LOOP_CTL_GET_FREE};

const CONTROL: &str = "/dev/loop-control";

/// How often another process may take the free device first.
const ATTEMPTS: usize = 64;

/// Makes one of the three loop requests. Only `LOOP_CONFIGURE` has an argument.
fn request(device: &File, request: u32, config: Option<&loop_config>) -> io::Result<i32> {
    let argument = config.map_or(ptr::null(), ptr::from_ref);
    // SAFETY: These requests write nothing, and read at most one `loop_config`.
    match unsafe { libc::ioctl(device.as_raw_fd(), request as _, argument) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

/// Puts a free device on `backing`. It is read-only unless `backing` is open for writing.
pub fn attach(backing: &File) -> Result<PathBuf> {
    // SAFETY: The struct holds only integers, and zero is the default of each.
    let mut config: loop_config = unsafe { mem::zeroed() };
    config.fd = backing.as_raw_fd().try_into()?;
    let control = File::open(CONTROL).context(CONTROL)?;
    for _ in 0..ATTEMPTS {
        let number = request(&control, LOOP_CTL_GET_FREE, None).context("no free loop device")?;
        let path = format!("/dev/loop{number}");
        let device = File::options().read(true).write(true).open(&path);
        match device.and_then(|device| request(&device, LOOP_CONFIGURE, Some(&config))) {
            Ok(_) => return Ok(path.into()),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {}
            Err(error) => return Err(error).context(path),
        }
    }
    Err(io::Error::from(ErrorKind::ResourceBusy)).context("no free loop device")
}

/// Frees a device, unless a filesystem is mounted from it.
pub fn detach(path: &Path) -> io::Result<()> {
    let mut exclusive = File::options();
    exclusive.read(true).custom_flags(libc::O_EXCL);
    request(&exclusive.open(path)?, LOOP_CLR_FD, None).map(drop)
}
