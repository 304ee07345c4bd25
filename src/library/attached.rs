// SPDX-License-Identifier: GPL-2.0

//! The files that loop devices show, going by the kernel's tables of those devices and of mounts.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use crate::failure::Result;
use crate::format::disk;

/// `zrofs lofi attach` mounts each compressed file within a private directory in here.
pub const MOUNTS: &str = "/run/zrofs";

/// A file that a block device shows.
#[derive(Debug)]
pub struct Attachment {
    /// `None` if only the mount is left.
    pub device: Option<PathBuf>,
    /// The file.
    pub file: PathBuf,
    /// Set if the file is compressed.
    pub mount: Option<Mount>,
}

/// A mount that shows a compressed file as `disk.img`.
#[derive(Clone, Debug)]
pub struct Mount {
    source: PathBuf,
    /// Where it is mounted.
    pub point: PathBuf,
    /// How the file is compressed.
    pub algorithm: String,
}

impl Mount {
    /// Whether `zrofs lofi attach` made it. A mount elsewhere is somebody else's.
    pub fn is_ours(&self) -> bool {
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

/// Each loop device in use, and each mount in [`MOUNTS`] that has lost its device.
pub fn attachments() -> Result<Vec<Attachment>> {
    let devices = loop_devices()?;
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
pub fn is_attached(path: &Path) -> Result<bool> {
    Ok(attachments()?
        .iter()
        .any(|known| known.device.is_some() && known.file == path))
}

/// Each device in use, and its file.
fn loop_devices() -> io::Result<Vec<(PathBuf, PathBuf)>> {
    let entries = match fs::read_dir("/sys/block") {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut devices = Vec::new();
    for entry in entries {
        let entry = entry?;
        // Only a loop device that is in use has this.
        if let Ok(line) = fs::read(entry.path().join("loop/backing_file")) {
            let backing = OsStr::from_bytes(line.strip_suffix(b"\n").unwrap_or(&line));
            devices.push((Path::new("/dev").join(entry.file_name()), backing.into()));
        }
    }
    devices.sort_by_key(|(device, _)| (device.as_os_str().len(), device.clone()));
    Ok(devices)
}
