// SPDX-License-Identifier: GPL-2.0

//! The module's mounts, as `/sys/fs/zrofs` shows them.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{bail, Context, Result};
use rustix::fs::{flock, major, minor, FlockOperation};

use crate::mount_table;
use crate::output::shown;

const SYSFS: &str = "/sys/fs/zrofs";

/// One mounted image, wherever and however often it is attached.
pub struct Mount {
    /// `MAJOR:MINOR`.
    pub device: String,
}

impl Mount {
    /// All of them, in the order of their numbers. There are none if the module is not loaded.
    pub fn all() -> Result<Vec<Self>> {
        let entries = match fs::read_dir(SYSFS) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.context(SYSFS)?,
        };
        let mut devices = Vec::new();
        for entry in entries {
            devices.extend(entry.context(SYSFS)?.file_name().into_string());
        }
        devices.sort_by_key(|it| Vec::from_iter(it.split(':').map(|n| n.parse::<u32>().ok())));
        Ok(devices.into_iter().map(|device| Self { device }).collect())
    }

    /// The one that `path` lies in. That may also be its `MAJOR:MINOR`.
    pub fn at(path: &Path) -> Result<Self> {
        let is_number = |text: &&str| {
            text.split_once(':')
                .is_some_and(|(it, _)| it.parse::<u32>().is_ok())
        };
        let named = path.to_str().filter(is_number).map(|device| Self {
            device: device.into(),
        });
        if let Some(mount) = named.filter(Self::exists) {
            return Ok(mount);
        }
        let number = fs::metadata(path).with_context(|| shown(path))?.dev();
        let mount = Self {
            device: format!("{}:{}", major(number), minor(number)),
        };
        if !mount.exists() {
            bail!(
                "{}: the zrofs module does not serve this; for an overlay, name its layer. \
                 'zrofs stat' lists the mounts",
                shown(path)
            );
        }
        Ok(mount)
    }

    /// Whether it is still mounted.
    pub fn exists(&self) -> bool {
        self.file("").is_dir()
    }

    fn file(&self, name: &str) -> PathBuf {
        [SYSFS, &self.device, name].iter().collect()
    }

    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        fs::read(self.file(name)).with_context(|| shown(&self.file(name)))
    }

    /// The one line of a file.
    pub fn line(&self, name: &str) -> Result<String> {
        Ok(String::from_utf8(self.read(name)?)?.trim_end().into())
    }

    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let file = fs::OpenOptions::new().write(true).open(self.file(name));
        let written = file.and_then(|mut file| io::Write::write_all(&mut file, bytes));
        written.with_context(|| shown(&self.file(name)))
    }

    /// As [`write`](Self::write), in turn with other writers, whose pages would mix with ours. Only
    /// root must be able to open the file, or anyone could hold its lock.
    pub fn write_in_turn(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let write = || -> io::Result<()> {
            let mut file = fs::OpenOptions::new().write(true).open(self.file(name))?;
            flock(&file, FlockOperation::LockExclusive)?;
            io::Write::write_all(&mut file, bytes)
        };
        write().with_context(|| shown(&self.file(name)))
    }

    /// The first place where this process sees it attached.
    pub fn target(&self) -> Option<PathBuf> {
        let mut table = mount_table::read().ok()?.into_iter();
        Some(table.find(|it| it.device == self.device)?.target)
    }
}
