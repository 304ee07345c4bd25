// SPDX-License-Identifier: GPL-2.0

//! The mounts that this process sees, and taking one away.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::io::Errno;
use rustix::mount::{unmount, UnmountFlags};

use crate::fusermount;

const TABLE: &str = "/proc/self/mountinfo";

#[derive(Clone)]
pub struct Entry {
    /// `MAJOR:MINOR`.
    pub device: String,
    pub target: PathBuf,
    pub kind: String,
    pub source: PathBuf,
}

/// A mount comes after the one that it covers.
pub fn read() -> Result<Vec<Entry>> {
    let table = std::fs::read(TABLE).context(TABLE)?;
    Ok(table
        .split(|&byte| byte == b'\n')
        .filter_map(Entry::parse)
        .collect())
}

/// The mount that is seen at `target`.
pub fn top<'a>(table: &'a [Entry], target: &Path) -> Option<&'a Entry> {
    table.iter().rfind(|it| it.target == target)
}

impl Entry {
    fn parse(line: &[u8]) -> Option<Self> {
        let path = |field| PathBuf::from(OsString::from_vec(unescape(field)));
        let text = |field| String::from_utf8_lossy(field).into_owned();
        let mut fields = line.split(|&byte| byte == b' ');
        let (device, target) = (text(fields.nth(2)?), path(fields.nth(1)?));
        fields.find(|&field| field == b"-")?;
        Some(Self {
            device,
            target,
            kind: text(fields.next()?),
            source: path(fields.next()?),
        })
    }

    /// With `is_lazy` a mount that is in use goes too, and lasts for those who use it.
    pub fn unmount(&self, is_lazy: bool) -> Result<()> {
        let mut flags = UnmountFlags::NOFOLLOW;
        flags.set(UnmountFlags::DETACH, is_lazy);
        match unmount(&self.target, flags) {
            Err(Errno::PERM) if self.kind.starts_with("fuse") => {
                fusermount::unmount(&self.target, is_lazy)
            }
            outcome => Ok(outcome.map_err(io::Error::from)?),
        }
    }
}

/// The kernel writes a space, a newline, a tab and a backslash as three octal digits.
fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        text = match text {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                bytes.push(((high & 7) << 6) | ((middle & 7) << 3) | (low & 7));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return bytes,
        }
    }
}
