// SPDX-License-Identifier: GPL-2.0

//! What is done to a file beside reading it.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use rustix::fs::{fadvise, lgetxattr, llistxattr, Advice};
use rustix::process::{kill_process, waitpid, Pid, Signal, WaitOptions};

use crate::listing::Xattrs;

/// Calls something that fills a buffer, first asking it for the size.
fn sized(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; call(&mut [])?.min(1 << 16)];
    if !bytes.is_empty() {
        let len = call(&mut bytes)?;
        bytes.truncate(len);
    }
    Ok(bytes)
}

pub fn xattrs(path: &Path) -> io::Result<Xattrs> {
    let read = |name: &[u8]| Ok((name.into(), sized(|value| lgetxattr(path, name, value))?));
    let list = sized(|list| llistxattr(path, list))?;
    let names = list.split(|&byte| byte == 0);
    names.filter(|name| !name.is_empty()).map(read).collect()
}

/// Advice only varies what a check meets, so none fails over it.
pub fn advise(file: &File, advice: Advice) {
    let _ = fadvise(file, 0, None, advice);
}

/// Starts a process that reads `file` cold over and over, and kills it after `pause`.
pub fn kill_a_reader(mut file: &File, pause: impl FnOnce()) -> io::Result<()> {
    let mut buffer = vec![0u8; 1 << 18];
    // SAFETY: The child makes only system calls.
    let child = match unsafe { libc::fork() } {
        ..0 => return Err(io::Error::last_os_error()),
        child => Pid::from_raw(child),
    };
    let Some(child) = child else {
        loop {
            advise(file, Advice::DontNeed);
            let _ = file.rewind();
            while file.read(&mut buffer).is_ok_and(|len| len > 0) {}
        }
    };
    pause();
    kill_process(child, Signal::KILL)?;
    waitpid(Some(child), WaitOptions::empty())?;
    Ok(())
}
