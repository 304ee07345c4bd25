// SPDX-License-Identifier: GPL-2.0

//! Mounting through `fsopen`, which tells why a mount was refused.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, fmt, io, process};

use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{
    fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen, move_mount, unmount,
    FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, UnmountFlags,
};

use super::kernel::drain;

/// Why a mount failed.
#[derive(Debug)]
pub struct Refusal {
    error: io::Error,
    /// The `fs_context` log, which is what `mount` prints.
    pub log: String,
}

impl Refusal {
    fn new(error: impl Into<io::Error>) -> Self {
        let (error, log) = (error.into(), String::new());
        Self { error, log }
    }

    pub fn is(&self, errno: Errno) -> bool {
        Errno::from_io_error(&self.error) == Some(errno)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mount: {}: {}", self.error, self.log.trim_end())
    }
}

impl std::error::Error for Refusal {}

/// A mount on a directory of its own. Dropping it detaches it.
pub struct Mount(pub PathBuf);

fn configure(context: &File, options: &str) -> Result<(), Errno> {
    for option in options.split(',').chain(["ro"]) {
        match option.split_once('=') {
            Some((key, value)) => fsconfig_set_string(context, key, value)?,
            None => fsconfig_set_flag(context, option)?,
        }
    }
    fsconfig_create(context)
}

impl Mount {
    /// Mounts `TYPE,source=PATH[,OPTION]...`. The type `fuse` runs `zrofs mount --fuse`.
    pub fn new(description: &str) -> Result<Self, Refusal> {
        let (kind, options) = description.split_once(',').unwrap_or((description, ""));
        if kind == "fuse" {
            return Self::through_fuse(options);
        }
        let context = File::from(fsopen(kind, FsOpenFlags::empty()).map_err(Refusal::new)?);
        configure(&context, options).map_err(|errno| Refusal {
            error: errno.into(),
            log: drain(&context),
        })?;
        Self::attach(&context).map_err(Refusal::new)
    }

    fn through_fuse(options: &str) -> Result<Self, Refusal> {
        let (source, options) = options.split_once(',').unwrap_or((options, ""));
        let mount = Self::directory().map_err(Refusal::new)?;
        let mut command = Command::new("zrofs");
        command.args(["mount", "--fuse", "--disk", "-o", options]);
        let output = (command
            .arg(source.trim_start_matches("source="))
            .arg(&mount.0))
        .output();
        let output = output.map_err(Refusal::new)?;
        let error = match output.status.code() {
            Some(0) => return Ok(mount),
            Some(1) => Errno::INVAL.into(),
            _ => io::Error::other(output.status.to_string()),
        };
        let log = String::from_utf8_lossy(&output.stderr).into();
        Err(Refusal { error, log })
    }

    fn directory() -> io::Result<Self> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let number = COUNT.fetch_add(1, Relaxed);
        let path = env::temp_dir().join(format!("mount-{}-{number}", process::id()));
        fs::create_dir(&path).map(|()| Self(path))
    }

    fn attach(context: &File) -> io::Result<Self> {
        let attributes = MountAttrFlags::MOUNT_ATTR_NODEV;
        let tree = fsmount(context, FsMountFlags::empty(), attributes)?;
        let mount = Self::directory()?;
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        move_mount(tree, c"", CWD, &mount.0, flags)?;
        Ok(mount)
    }

    /// Fails if anything still holds the mount.
    pub fn unmount(self) -> io::Result<()> {
        Ok(unmount(&self.0, UnmountFlags::empty())?)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = unmount(&self.0, UnmountFlags::DETACH);
        let _ = fs::remove_dir(&self.0);
    }
}
