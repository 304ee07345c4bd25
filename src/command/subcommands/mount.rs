// SPDX-License-Identifier: GPL-2.0

//! `zrofs mount`. It leaves one mount behind, so `umount DIR` undoes everything: the disks that lie
//! between the file and the filesystem are mounted nowhere, and last as long as that does.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{self as sys, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags};
use zrofs_image::format::{disk, Error};
use zrofs_image::image::Disks;
use zrofs_image::scan::{Place, Step};
use zrofs_image::source::Device;
use zrofs_image::Escaped;

use crate::arguments::ImageArgs;
use crate::mounts::Mount;
use crate::output::shown;
use crate::{profiles, status};

/// The longest value that `fsconfig` takes.
const VALUE_MAX: usize = 255;

/// The options that belong to a mount, and not to its filesystem: each sets or clears a flag.
const FLAGS: [(&str, &str, MountAttrFlags); 5] = [
    ("nosuid", "suid", MountAttrFlags::MOUNT_ATTR_NOSUID),
    ("nodev", "dev", MountAttrFlags::MOUNT_ATTR_NODEV),
    ("noexec", "exec", MountAttrFlags::MOUNT_ATTR_NOEXEC),
    ("noatime", "atime", MountAttrFlags::MOUNT_ATTR_NOATIME),
    (
        "nosymfollow",
        "symfollow",
        MountAttrFlags::MOUNT_ATTR_NOSYMFOLLOW,
    ),
];

/// What people give `mount`, and what changes nothing here.
const IGNORED: [&str; 6] = ["", "defaults", "loop", "nodiratime", "relatime", "ro"];

#[derive(clap::Args)]
#[command(mut_arg("image", |arg| arg.value_name("FILE").index(1)))]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Where to mount it
    #[arg(value_name = "DIR", index = 2)]
    target: PathBuf,
    /// Mount options, such as nosuid,nodev,uid=1000
    #[arg(short, long, value_name = "LIST", value_delimiter = ',')]
    options: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let is_directory = fs::metadata(&args.target).and_then(|found| match found.is_dir() {
        true => Ok(()),
        false => Err(io::ErrorKind::NotADirectory.into()),
    });
    is_directory.with_context(|| shown(&args.target))?;
    let image = args.image.open_with(Disks::Enter, false)?;
    let mount = mount(args, image.place(), image.format())
        .with_context(|| shown(&args.image.file.image))?;
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_SYMLINKS;
    let moved = sys::move_mount(&mount, "", CWD, &args.target, flags).map_err(io::Error::from);
    moved.with_context(|| shown(&args.target))?;
    // A system with udev does this too. An older module takes no profile.
    let found = Mount::at(&args.target)
        .ok()
        .filter(|it| it.line("identity").is_ok());
    if let Some(Err(error)) = found.as_ref().map(profiles::load) {
        eprintln!("zrofs: warning: {}", status::message(&error));
    }
    Ok(())
}

/// A mount of the image at `place`, which is attached nowhere yet.
fn mount(args: &Args, place: &Place, format: &str) -> Result<OwnedFd> {
    let mut last = Superblock::new()?;
    let mut flags = MountAttrFlags::empty();
    for option in args
        .options
        .iter()
        .filter(|it| !IGNORED.contains(&it.as_str()))
    {
        match FLAGS
            .iter()
            .find(|(set, clear, _)| option == set || option == clear)
        {
            Some(&(set, _, flag)) => flags.set(flag, option == set),
            None => last.set_option(option)?,
        }
    }
    let files = &args.image.file;
    for device in &files.devices {
        last.set_path("device", device)?;
    }
    if let Some(size) = files.block_size {
        last.set("blocksize", size.to_string())?;
    }

    // What the path leads through must stay open until the next mount has opened it.
    let (mut path, mut _held) = (files.image.clone(), None);
    let is_volume = |step: &Step| matches!(step, Step::Volume(_));
    for step in &place.route[place.route.iter().rposition(is_volume).unwrap_or(0)..] {
        let (next, held) = match step {
            Step::Volume(volume) => {
                let copy = copy_volume(volume).context("cannot copy the UBI volume")?;
                (proc_link(&copy), copy.into())
            }
            Step::Disk { offset, format } => {
                let flags = MountAttrFlags::empty();
                let outer = Superblock::new()?.mount(&path, *offset, format, flags)?;
                (proc_link(&outer).join(disk::NAME), outer)
            }
        };
        (path, _held) = (next, Some(held));
    }
    last.mount(&path, place.inner_offset, format, flags)
}

fn proc_link(descriptor: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_fd().as_raw_fd()).into()
}

/// The module cannot put a volume together, so it gets a nameless copy in `$TMPDIR`.
fn copy_volume(volume: &Device) -> Result<File> {
    const STEP: u64 = 1 << 20;
    let copy = tempfile::tempfile()?;
    let mut buffer = Vec::new();
    for offset in (0..volume.size()).step_by(STEP as usize) {
        buffer.resize(STEP.min(volume.size() - offset) as usize, 0);
        let read = volume.read_at(&mut buffer, offset);
        // A dump may end within its last erase block. What is missing then reads as truncated.
        if read == Err(Error::Truncated) {
            let sectors = (offset..).step_by(512).zip(buffer.chunks_mut(512));
            let present = sectors
                .map_while(|(at, it)| volume.read_at(it, at).ok())
                .count();
            copy.write_all_at(&buffer[..buffer.len().min(present * 512)], offset)?;
            break;
        }
        read?;
        copy.write_all_at(&buffer, offset)?;
    }
    Ok(copy)
}

/// A superblock that is being set up.
struct Superblock {
    context: OwnedFd,
    /// Files whose paths were too long to give.
    held: Vec<File>,
}

impl Superblock {
    fn new() -> Result<Self> {
        let failure = |text: &str| io::Error::other(text.to_owned());
        match sys::fsopen("zrofs", FsOpenFlags::FSOPEN_CLOEXEC) {
            Ok(context) => Ok(Self {
                context,
                held: Vec::new(),
            }),
            Err(Errno::NODEV) => bail!(failure(
                "the zrofs module is not loaded; 'zrofs extract' needs none"
            )),
            Err(Errno::PERM) => bail!(failure(
                "only root may mount; 'zrofs extract' needs no root"
            )),
            Err(errno) => Err(io::Error::from(errno)).context("cannot mount"),
        }
    }

    fn set_option(&self, option: &str) -> Result<()> {
        match option.split_once('=') {
            Some(("fsoffset" | "offset", _)) => bail!("give the offset with --offset"),
            Some((key, value)) => self.set(key, value),
            None => self.check(sys::fsconfig_set_flag(&self.context, option)),
        }
    }

    fn set(&self, key: &str, value: impl rustix::path::Arg) -> Result<()> {
        self.check(sys::fsconfig_set_string(&self.context, key, value))
    }

    /// Gives the path in the form that `/proc/mounts` should show, where it can.
    fn set_path(&mut self, key: &str, path: &Path) -> Result<()> {
        let path = std::path::absolute(path)?;
        if path.as_os_str().len() <= VALUE_MAX {
            return self.set(key, path);
        }
        let file = File::open(path)?;
        self.set(key, proc_link(&file))?;
        self.held.push(file);
        Ok(())
    }

    fn mount(
        mut self,
        path: &Path,
        offset: u64,
        format: &str,
        flags: MountAttrFlags,
    ) -> Result<OwnedFd> {
        self.set_path("source", path)?;
        self.set_option("ro")?;
        self.set("format", format)?;
        if offset != 0 {
            self.set("fsoffset", offset.to_string())?;
        }
        self.check(sys::fsconfig_create(&self.context))?;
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
