// SPDX-License-Identifier: GPL-2.0

//! Attaches, detaches and lists, going by the kernel's tables of loop devices and mounts.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{symlink, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use rustix::io::Errno;
use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};
use serde_json::json;
use zrofs::format::disk;
use zrofs::format::lofi::Lofi;
use zrofs::format::{Format, Options};
use zrofs::source::{Device, HostSource};

use super::{convert, loop_device};
use crate::open::shown;
use crate::output::{set_bytes, Output};

/// Each compressed file is mounted within a private directory in here.
const MOUNTS: &str = "/run/zrofs";

/// Beside each mount, a symlink that remembers its device, should `losetup -d` take that away.
const DEVICE_LINK: &str = "device";

struct Attachment {
    /// `None` if only the mount is left.
    device: Option<PathBuf>,
    file: PathBuf,
    /// Set if the file is compressed.
    mount: Option<Mount>,
}

#[derive(Clone)]
struct Mount {
    source: PathBuf,
    point: PathBuf,
    algorithm: String,
}

impl Mount {
    /// Whether `attach` made it. A mount elsewhere is somebody else's.
    fn is_ours(&self) -> bool {
        let ours = fs::canonicalize(MOUNTS).unwrap_or(MOUNTS.into());
        self.point.ancestors().nth(2) == Some(&ours)
    }
}

/// Undoes the `\040` escapes of `/proc/mounts`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.len().min(3));
        bytes.push(
            digits
                .iter()
                .fold(0, |byte, digit| (byte << 3) | (digit & 7)),
        );
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

fn parse_mount(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let [source, point, b"zrofs", options, ..] = fields[..] else {
        return None;
    };
    let algorithm = options
        .split(|&byte| byte == b',')
        .find_map(|option| option.strip_prefix(b"algorithm="))?;
    Some(Mount {
        source: unescape(source),
        point: unescape(point),
        algorithm: String::from_utf8_lossy(algorithm).into(),
    })
}

fn attachments() -> io::Result<Vec<Attachment>> {
    let devices = loop_device::list()?;
    if devices.is_empty() && !Path::new(MOUNTS).exists() {
        return Ok(Vec::new());
    }
    let table = fs::read("/proc/self/mounts")?;
    let lines = table.split(|&byte| byte == b'\n');
    let mounts: Vec<_> = lines.filter_map(parse_mount).collect();
    let describe = |(device, backing): (PathBuf, PathBuf)| {
        let holds = |mount: &&Mount| mount.point.join(disk::NAME) == backing;
        let mount = mounts.iter().find(holds).cloned();
        Attachment {
            device: Some(device),
            file: mount.as_ref().map_or(backing, |mount| mount.source.clone()),
            mount,
        }
    };
    let mut found: Vec<_> = devices.into_iter().map(describe).collect();
    for mount in mounts.iter().filter(|mount| mount.is_ours()) {
        let mut used = found.iter().filter_map(|known| known.mount.as_ref());
        if !used.any(|used| used.point == mount.point) {
            found.push(Attachment {
                device: None,
                file: mount.source.clone(),
                mount: Some(mount.clone()),
            });
        }
    }
    Ok(found)
}

/// Whether a block device shows the file with this canonical path.
pub fn is_attached(path: &Path) -> io::Result<bool> {
    Ok(attachments()?
        .iter()
        .any(|known| known.device.is_some() && known.file == path))
}

pub fn attach(path: &Path) -> Result<()> {
    let path = fs::canonicalize(path)?;
    ensure!(!is_attached(&path)?, "already attached");
    for stranded in attachments()?.iter().filter(|known| known.file == path) {
        stranded.remove()?;
    }
    let file = File::open(&path)?;
    let device = if convert::is_compressed(&file)? {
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
    attachments()?
        .iter()
        .find(|known| known.is_called(&target))
        .ok_or_else(|| io::Error::new(ErrorKind::NotFound, "not attached"))?
        .remove()
}

pub fn list(json: bool) -> Result<()> {
    let attachments = attachments()?;
    let mut output = Output::new();
    if json {
        output.json(&attachments.iter().map(Attachment::json).collect())?;
        return Ok(output.finish()?);
    }
    let mut rows = vec![["Block Device", "File", "Type"].map(String::from)];
    for known in &attachments {
        let device = known.device.as_deref().map_or("-".into(), shown);
        rows.push([device, shown(&known.file), known.kind()]);
    }
    let width = rows.iter().map(|row| row[1].chars().count()).max();
    let width = width.unwrap_or_default();
    for [device, file, kind] in rows {
        output.line(format!("{device:12}  {file:width$}  {kind}"))?;
    }
    Ok(output.finish()?)
}

impl Attachment {
    /// Whether `path` is its file, its device, or the device that it has lost.
    fn is_called(&self, path: &Path) -> bool {
        let lost = |mount: &Mount| fs::read_link(mount.point.with_file_name(DEVICE_LINK)).ok();
        let device = (self.device.clone()).or_else(|| lost(self.mount.as_ref()?));
        self.file == path || device.as_deref() == Some(path)
    }

    fn remove(&self) -> Result<()> {
        if let Some(device) = &self.device {
            loop_device::detach(device)?;
        }
        match &self.mount {
            Some(mount) if mount.is_ours() => {
                remove_mount(&mount.point).with_context(|| shown(&mount.point))
            }
            _ => Ok(()),
        }
    }

    fn kind(&self) -> String {
        match &self.mount {
            Some(mount) => format!("Compressed({})", mount.algorithm),
            None => "Regular".into(),
        }
    }

    fn json(&self) -> serde_json::Value {
        let algorithm = self.mount.as_ref().map(|mount| &mount.algorithm);
        let mut object = json!({ "type": self.kind(), "algorithm": algorithm, "device": null });
        if let Some(device) = &self.device {
            set_bytes(&mut object, "device", device.as_os_str().as_bytes());
        }
        set_bytes(&mut object, "file", self.file.as_os_str().as_bytes());
        object
    }
}
