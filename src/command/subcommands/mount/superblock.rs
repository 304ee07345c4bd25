// SPDX-License-Identifier: GPL-2.0

//! A superblock that is being set up, through the kernel's mount API.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, Context, Result};
use rustix::io::Errno;
use rustix::mount::{self as sys, FsMountFlags, FsOpenFlags, MountAttrFlags};
use zrofs_image::Escaped;

/// The longest value that `fsconfig` takes.
const VALUE_MAX: usize = 255;

pub fn proc_link(descriptor: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_fd().as_raw_fd()).into()
}

/// A failure that is the module's or the caller's, and not the image's.
#[derive(Debug)]
pub struct Unable(pub anyhow::Error);

impl Unable {
    /// Takes the mark off a failure, if it has one.
    pub fn into_cause(error: anyhow::Error) -> anyhow::Error {
        error
            .downcast()
            .map_or_else(|other| other, |Self(cause)| cause)
    }

    pub fn system(reason: impl Into<String>) -> Self {
        Self(io::Error::other(reason.into()).into())
    }
}

impl fmt::Display for Unable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Unable {}

/// A superblock that is being set up.
pub struct Superblock {
    context: OwnedFd,
    /// Files whose paths were too long to give.
    held: Vec<File>,
}

impl Superblock {
    pub fn new(kind: &str) -> Result<Self> {
        match sys::fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC) {
            Ok(context) => Ok(Self {
                context,
                held: Vec::new(),
            }),
            Err(Errno::NODEV) => bail!(Unable::system(format!("the {kind} module is not loaded"))),
            Err(Errno::PERM) => bail!(Unable::system("only root may mount with the module")),
            Err(Errno::NOSYS) => bail!(Unable::system("the kernel is too old for the module")),
            Err(errno) => Err(io::Error::from(errno)).context("cannot mount"),
        }
    }

    pub fn set_option(&self, option: &str) -> Result<()> {
        match option.split_once('=') {
            Some((key, value)) => self.set(key, value),
            None => self.check(sys::fsconfig_set_flag(&self.context, option)),
        }
    }

    pub fn set(&self, key: &str, value: impl rustix::path::Arg) -> Result<()> {
        self.check(sys::fsconfig_set_string(&self.context, key, value))
    }

    /// Gives the path in the form that `/proc/mounts` should show, where it can.
    pub fn set_path(&mut self, key: &str, path: &Path) -> Result<()> {
        let path = std::path::absolute(path)?;
        if path.as_os_str().len() <= VALUE_MAX {
            return self.set(key, path);
        }
        let file = File::open(path)?;
        self.set(key, proc_link(&file))?;
        self.held.push(file);
        Ok(())
    }

    pub fn mount(
        mut self,
        path: &Path,
        offset: u64,
        format: &str,
        flags: MountAttrFlags,
    ) -> Result<OwnedFd> {
        self.set_path("source", path)?;
        self.set_option("ro")?;
        // A module may be built without it.
        self.set("format", format).map_err(Unable)?;
        if offset != 0 {
            self.set("fsoffset", offset.to_string())?;
        }
        self.finish(flags)
    }

    /// A read-only mount of it, which is attached nowhere yet.
    pub fn finish(self, flags: MountAttrFlags) -> Result<OwnedFd> {
        let created = sys::fsconfig_create(&self.context);
        match (created, self.check(created)) {
            // The library has opened the image, so the kernel lacks a decoder or is at a limit.
            (Err(Errno::INVAL | Errno::PERM), Err(error)) => bail!(Unable(error)),
            (_, checked) => checked?,
        }
        let flags = flags | MountAttrFlags::MOUNT_ATTR_RDONLY;
        self.check(sys::fsmount(
            &self.context,
            FsMountFlags::FSMOUNT_CLOEXEC,
            flags,
        ))
    }

    /// Passes on what the kernel has said: as the cause of a failure, or else as warnings.
    fn check<T>(&self, result: Result<T, Errno>) -> Result<T> {
        let mut messages = Vec::new();
        let mut buffer = [0; 1024];
        while let Ok(len @ 2..) = rustix::io::read(&self.context, &mut buffer) {
            // Each starts with a letter for its level.
            let text = buffer[2..len].trim_ascii_end();
            messages.push(Escaped(text.strip_prefix(b"zrofs: ").unwrap_or(text)).to_string());
        }
        match result {
            Ok(value) => {
                (messages.iter())
                    .try_for_each(|it| writeln!(io::stderr(), "zrofs: warning: {it}"))?;
                Ok(value)
            }
            Err(errno) if messages.is_empty() => {
                Err(io::Error::from(errno)).context("cannot mount")
            }
            Err(_) => Err(anyhow!("cannot mount: {}", messages.join("; "))),
        }
    }
}
