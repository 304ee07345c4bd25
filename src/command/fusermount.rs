// SPDX-License-Identifier: GPL-2.0

//! `fusermount3`, the set-uid program that mounts and unmounts FUSE for ordinary users.

use std::ffi::OsStr;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::Result;
use rustix::io::{fcntl_setfd, FdFlags};
use rustix::net::{recvmsg, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};

/// Starts it, or FUSE 2's if the system has only that. It sends what it has opened to `socket`.
fn start(arguments: &[&OsStr], socket: Option<&UnixStream>) -> io::Result<Child> {
    let number = socket.map(|it| ("_FUSE_COMMFD", it.as_raw_fd().to_string()));
    for name in ["fusermount3", "fusermount"] {
        let mut command = Command::new(name);
        command.args(arguments).envs(number.clone());
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        match command.spawn() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            started => return started,
        }
    }
    Err(io::Error::other(
        "without root, FUSE needs fusermount3 (the package fuse3) or a user namespace ('unshare -rm')",
    ))
}

fn finish(child: Child) -> io::Result<()> {
    let output = child.wait_with_output()?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        "" => Err(io::Error::other(format!(
            "fusermount3 failed: {}",
            output.status
        ))),
        said => Err(io::Error::other(said.replace('\n', "; "))),
    }
}

/// Gives the descriptor of `/dev/fuse`. With `stays`, the options have `auto_unmount`: the program
/// then waits for this process to end, and unmounts.
pub fn mount(options: &OsStr, target: &Path, stays: bool) -> Result<OwnedFd> {
    let (near, far) = UnixStream::pair()?;
    let arguments = ["-o".as_ref(), options, "--".as_ref(), target.as_os_str()];
    fcntl_setfd(&far, FdFlags::empty()).map_err(io::Error::from)?;
    let child = start(&arguments, Some(&far))?;
    drop(far);
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC;
    recvmsg(&near, &mut [IoSliceMut::new(&mut [0])], &mut control, flags)
        .map_err(io::Error::from)?;
    let device = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    match device {
        Some(_) if stays => std::mem::forget(near),
        _ => finish(child)?,
    }
    Ok(device.ok_or_else(|| io::Error::other("fusermount3 gave no descriptor"))?)
}

pub fn unmount(target: &Path, is_lazy: bool) -> Result<()> {
    let flags = if is_lazy { "-uz" } else { "-u" };
    let arguments = [flags.as_ref(), "--".as_ref(), target.as_os_str()];
    Ok(finish(start(&arguments, None)?)?)
}
