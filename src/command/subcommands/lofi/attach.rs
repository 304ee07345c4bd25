// SPDX-License-Identifier: GPL-2.0

//! Attaches, detaches and lists.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{symlink, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use rustix::io::Errno;
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use serde_json::json;
use zrofs_image::attached::{attachments, is_attached, Attachment, Mount, MOUNTS};
use zrofs_image::convert::lofi::is_compressed;
use zrofs_image::format::disk;
use zrofs_image::format::lofi::Lofi;
use zrofs_image::format::{Format, Options};
use zrofs_image::source::{Device, HostSource};

use super::loop_device;
use crate::output::{set_bytes, shown, Output};

/// Beside each mount, a symlink that remembers its device, should `losetup -d` take that away.
const DEVICE_LINK: &str = "device";

pub fn attach(path: &Path) -> Result<()> {
    let path = fs::canonicalize(path)?;
    ensure!(!is_attached(&path)?, "already attached");
    for stranded in attachments()?.iter().filter(|known| known.file == path) {
        remove(stranded)?;
    }
    let file = File::open(&path)?;
    let device = if is_compressed(&file)? {
        attach_compressed(&path)?
    } else {
        let writable = File::options().read(true).write(true).open(&path);
        loop_device::attach(&writable.unwrap_or(file))?
    };
    let mut output = Output::new();
    output.line(device.as_os_str().as_bytes())?;
    Ok(output.finish()?)
}

fn attach_compressed(path: &Path) -> Result<PathBuf> {
    // mount(2) could only say that something is wrong.
    Lofi::open(&HostSource::new(Device::open(path)?), &Options::default())?;
    fs::create_dir_all(MOUNTS).context(MOUNTS)?;
    // `disk.img` is readable by all, and the file that it shows may not be.
    let private = tempfile::Builder::new()
        .prefix("lofi-")
        .permissions(fs::Permissions::from_mode(0o700))
        .tempdir_in(MOUNTS);
    let point = private.context(MOUNTS)?.keep().join("mount");
    fs::create_dir(&point)?;
    let outcome = match mount(path, &point, "zrofs", MountFlags::RDONLY, c"format=lofi") {
        Ok(()) => File::open(point.join(disk::NAME))
            .map_err(Into::into)
            .and_then(|disk| loop_device::attach(&disk)),
        Err(Errno::NODEV) => Err(io::Error::other("the zrofs module is not loaded").into()),
        Err(errno) => Err(io::Error::from(errno)).context("cannot mount"),
    };
    // Nothing depends on the link, and the first failure is the one to report.
    let _ = match &outcome {
        Ok(device) => symlink(device, point.with_file_name(DEVICE_LINK)),
        Err(_) => remove_mount(&point),
    };
    outcome
}

/// Undoes what [`attach_compressed`] did before it made the device.
fn remove_mount(point: &Path) -> io::Result<()> {
    // Lazily, since the loop device keeps the file until its last user has closed it. If this
    // fails and something is mounted, the removal fails too.
    let _ = unmount(point, UnmountFlags::DETACH);
    let _ = fs::remove_file(point.with_file_name(DEVICE_LINK));
    point.ancestors().take(2).try_for_each(fs::remove_dir)
}

pub fn detach(target: &Path) -> Result<()> {
    // The file may have been deleted since.
    let target = fs::canonicalize(target).or_else(|_| std::path::absolute(target))?;
    let attachments = attachments()?;
    let known = attachments.iter().find(|known| is_called(known, &target));
    remove(known.ok_or_else(|| io::Error::new(ErrorKind::NotFound, "not attached"))?)
}

pub fn list(json: bool) -> Result<()> {
    let attachments = attachments()?;
    let mut output = Output::new();
    if json {
        output.json(&attachments.iter().map(to_json).collect())?;
        return Ok(output.finish()?);
    }
    let mut rows = vec![["Block Device", "File", "Type"].map(String::from)];
    for known in &attachments {
        let device = known.device.as_deref().map_or("-".into(), shown);
        rows.push([device, shown(&known.file), kind(known)]);
    }
    let width = rows.iter().map(|row| row[1].chars().count()).max();
    let width = width.unwrap_or_default();
    for [device, file, kind] in rows {
        output.line(format!("{device:12}  {file:width$}  {kind}"))?;
    }
    Ok(output.finish()?)
}

/// Whether `path` is its file, its device, or the device that it has lost.
fn is_called(known: &Attachment, path: &Path) -> bool {
    let lost = |mount: &Mount| fs::read_link(mount.point.with_file_name(DEVICE_LINK)).ok();
    let device = (known.device.clone()).or_else(|| lost(known.mount.as_ref()?));
    known.file == path || device.as_deref() == Some(path)
}

fn remove(known: &Attachment) -> Result<()> {
    if let Some(device) = &known.device {
        loop_device::detach(device)?;
    }
    match &known.mount {
        Some(mount) if mount.is_ours() => {
            remove_mount(&mount.point).with_context(|| shown(&mount.point))
        }
        _ => Ok(()),
    }
}

fn kind(known: &Attachment) -> String {
    match &known.mount {
        Some(mount) => format!("Compressed({})", mount.algorithm),
        None => "Regular".into(),
    }
}

fn to_json(known: &Attachment) -> serde_json::Value {
    let algorithm = known.mount.as_ref().map(|mount| &mount.algorithm);
    let mut object = json!({ "type": kind(known), "algorithm": algorithm, "device": null });
    if let Some(device) = &known.device {
        set_bytes(&mut object, "device", device.as_os_str().as_bytes());
    }
    set_bytes(&mut object, "file", known.file.as_os_str().as_bytes());
    object
}
