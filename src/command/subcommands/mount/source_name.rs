// SPDX-License-Identifier: GPL-2.0

//! Has the table of mounts name the user's file, where the module is given another: a temporary copy,
//! or the `disk.img` of a mount that is attached nowhere.
//!
//! The kernel shows as the source the very path that it has opened. So one thread gets a mount
//! namespace of its own, in which the user's path leads to the other file.

use std::fs::File;
use std::path::Path;
use std::{io, panic, thread};

use anyhow::Result;
use rustix::fs::CWD;
use rustix::mount::{
    self as sys, MountFlags, MountPropagationFlags, MoveMountFlags, OpenTreeFlags,
};

use super::superblock::proc_link;

/// A directory that is there wherever `/proc` is, and that the thread has no other use for.
const SCRATCH: &str = "/proc/fs";

/// Calls `mount` with a path that leads to the file at `actual`: `name`, if that can be arranged.
pub fn with_alias<T: Send>(
    actual: &Path,
    name: &Path,
    mount: impl FnOnce(&Path) -> Result<T> + Send,
) -> Result<T> {
    let file = File::open(actual)?;
    let work = || mount(cover(name, &file).map_or(actual, |()| name));
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, work)?;
        thread
            .join()
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
    })
}

/// A file that has no name cannot be bound to a path, but a symlink to it can.
fn cover(name: &Path, file: &File) -> io::Result<()> {
    // SAFETY: It concerns only this thread's view of the mounts, and no memory or descriptor.
    if unsafe { libc::unshare(libc::CLONE_NEWNS) } != 0 {
        return Err(io::Error::last_os_error());
    }
    sys::mount_change(
        "/",
        MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
    )?;
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_SYMLINK_NOFOLLOW;
    sys::mount("none", SCRATCH, "tmpfs", MountFlags::empty(), None)?;
    let link = Path::new(SCRATCH).join("link");
    std::os::unix::fs::symlink(proc_link(file), &link)?;
    let link = sys::open_tree(CWD, link, flags)?;
    Ok(sys::move_mount(
        link,
        "",
        CWD,
        name,
        MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH,
    )?)
}
