// SPDX-License-Identifier: GPL-2.0

//! Getting a descriptor of `/dev/fuse` that is mounted.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result};
use rustix::mount::MountFlags;
use rustix::process::{getgid, getuid};

use super::wishes::Wishes;
use crate::fusermount;
use crate::subcommands::mount::options::Options;

const DEVICE: &str = "/dev/fuse";

/// The descriptor that `/dev/fd/N` stands for, if that is one of `/dev/fuse`. A container runtime
/// mounts with its own rights, and starts the server with such a path in place of the directory.
pub fn handed_device(target: &Path) -> Option<OwnedFd> {
    let number = ["/dev/fd", "/proc/self/fd"]
        .iter()
        .find_map(|it| target.strip_prefix(it).ok())?;
    let number: RawFd = number.to_str()?.parse().ok()?;
    let found = std::fs::metadata(format!("/proc/self/fd/{number}")).ok()?;
    let is_fuse =
        found.file_type().is_char_device() && found.rdev() == rustix::fs::makedev(10, 229);
    // SAFETY: It is open, and was inherited: nothing here has opened that device yet.
    is_fuse.then(|| unsafe { OwnedFd::from_raw_fd(number) })
}

/// Root mounts by itself, as does the root of a user namespace. Others ask `fusermount3`.
pub fn mount(wishes: &Wishes, options: &Options, target: &Path) -> Result<OwnedFd> {
    let device = File::options().read(true).write(true).open(DEVICE);
    let direct = match device {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(error).context(DEVICE),
        _ if wishes.auto_unmount => Err(io::ErrorKind::PermissionDenied.into()),
        device => device.and_then(|device| mount_directly(device, wishes, options, target)),
    };
    match direct {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => fusermount::mount(
            &for_fusermount(wishes, options),
            target,
            wishes.auto_unmount,
        ),
        outcome => Ok(outcome?),
    }
}

fn mount_directly(
    device: File,
    wishes: &Wishes,
    options: &Options,
    target: &Path,
) -> io::Result<OwnedFd> {
    let (descriptor, uid, gid) = (device.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
    let own = format!("fd={descriptor},rootmode=40000,user_id={uid},group_id={gid}");
    let data = CString::new([&[own], &wishes.kernel_options[..]].concat().join(","))?;
    let flags = options
        .flags()
        .fold(MountFlags::RDONLY, |all, it| all | it.classic);
    let kind = format!("fuse.{}", wishes.subtype);
    rustix::mount::mount(&*wishes.source, target, kind, flags, &*data)?;
    Ok(device.into())
}

fn for_fusermount(wishes: &Wishes, options: &Options) -> OsString {
    let mut words = vec!["ro"];
    words.extend(options.flags().map(|it| it.name));
    words.extend(wishes.kernel_options.iter().map(String::as_str));
    words.extend(wishes.auto_unmount.then_some("auto_unmount"));
    let mut list = words.join(",").into_bytes();
    for (key, value) in [
        (",subtype=", wishes.subtype.as_bytes()),
        (",fsname=", wishes.source.as_bytes()),
    ] {
        list.extend_from_slice(key.as_bytes());
        for &byte in value {
            list.extend(matches!(byte, b',' | b'\\').then_some(b'\\'));
            list.push(byte);
        }
    }
    OsString::from_vec(list)
}
