// SPDX-License-Identifier: GPL-2.0

//! `zrofs mount`. It leaves one mount behind, so `umount DIR` undoes everything: the disks that lie
//! between the file and the filesystem are mounted nowhere, and last as long as that does.
//!
//! | Module | Job |
//! |---|---|
//! | `superblock` | the kernel's mount API |
//! | `copy` | a file for the module, where the image is in none as it is |

mod copy;
mod superblock;

use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{ensure, Context, Result};
use rustix::fs::CWD;
use rustix::mount::{self as sys, MountAttrFlags, MoveMountFlags, UnmountFlags};
use zrofs_image::check::check;
use zrofs_image::format::disk;
use zrofs_image::image::Disks;
use zrofs_image::scan::Step;
use zrofs_image::source::Device;
use zrofs_image::ImageReader;

use crate::arguments::{is_standard_stream, ImageArgs};
use crate::mounts::Mount;
use crate::output::shown;
use crate::{profiles, status};
use copy::copy;
use superblock::{proc_link, Superblock};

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
    let open = |options: zrofs_image::OpenOptions<'_>, file: Device| {
        Ok((options.open_device(file.clone())?, file))
    };
    let (image, file) = args.image.with_file(Disks::Enter, open)?;
    let (mount, flags) = mount(args, &image, file).with_context(|| shown(&args.image.image))?;
    attach(&mount, &args.target)?;
    // A system with udev does this too. An older module takes no profile.
    let found = Mount::at(&args.target)
        .ok()
        .filter(|it| it.line("identity").is_ok());
    if let Some(Err(error)) = found.as_ref().map(profiles::load) {
        eprintln!("zrofs: warning: {}", status::message(&error));
    }
    match &args.image.objects {
        Some(objects) => add_objects(&args.target, objects, flags),
        None => Ok(()),
    }
}

fn attach(mount: &OwnedFd, target: &Path) -> Result<()> {
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_SYMLINKS;
    let moved = sys::move_mount(mount, "", CWD, target, flags).map_err(io::Error::from);
    moved.with_context(|| shown(target))
}

/// Replaces the mount at `target` by an overlay that takes the content of its files from `objects`.
/// Before Linux 6.15, a layer must be attached while the overlay is made.
fn add_objects(target: &Path, objects: &Path, flags: MountAttrFlags) -> Result<()> {
    let make = || {
        let layers = [fs::File::open(target)?, fs::File::open(objects)?];
        let [image, objects] = layers.each_ref().map(proc_link);
        let overlay = Superblock::new("overlay")?;
        overlay.set("source", "composefs")?;
        overlay.set(
            "lowerdir",
            format!("{}::{}", image.display(), objects.display()),
        )?;
        overlay.set("metacopy", "on")?;
        overlay.set("redirect_dir", "on")?;
        overlay.finish(flags)
    };
    let overlay = make().context("cannot add the object store");
    sys::unmount(target, UnmountFlags::DETACH).map_err(io::Error::from)?;
    attach(&overlay?, target)
}

/// Fails if the image needs bytes that the module would take for zeros.
fn require_whole(args: &Args, image: &ImageReader) -> Result<()> {
    let terminal = args.image.terminal();
    let is_whole = args.image.unverified || check(image, &terminal)?.damaged.is_empty();
    ensure!(
        is_whole,
        "some of its bytes are missing; --unverified mounts it with zeros there"
    );
    Ok(())
}

/// A mount of the image, which is attached nowhere yet, and its flags.
fn mount(args: &Args, image: &ImageReader, file: Device) -> Result<(OwnedFd, MountAttrFlags)> {
    ensure!(
        !image.inodes().is_composefs() || args.image.objects.is_some() || args.image.unverified,
        "the content of its files is in a composefs object store: give that with --objects, \
         or mount only the metadata with --unverified"
    );
    let mut last = Superblock::new("zrofs")?;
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
    let files = &args.image.reading;
    for device in &files.devices {
        last.set_path("device", device)?;
    }
    if let Some(size) = files.block_size {
        last.set("blocksize", size.to_string())?;
    }

    let place = image.place();
    let is_a_file = !is_standard_stream(&args.image.image)
        && !fs::metadata(&args.image.image)?.file_type().is_fifo();
    let route = Vec::from_iter(
        (!is_a_file)
            .then_some(Step::Volume(file))
            .into_iter()
            .chain(place.route.clone()),
    );
    let first = route
        .iter()
        .rposition(|step| matches!(step, Step::Volume(_)));
    let (device, len) = (
        image.inodes().source.image(),
        image.inodes().volume.expected_len(),
    );
    let mut has_zeros = device
        .first_gap(0..if len == 0 { device.size() } else { len })
        .is_some();

    // What the path leads through must stay open until the next mount has opened it.
    let (mut path, mut _held) = (args.image.image.clone(), None);
    for (index, step) in route.iter().enumerate().skip(first.unwrap_or(0)) {
        let (next, held) = match step {
            Step::Volume(volume) => {
                let start = match route.get(index + 1) {
                    Some(&Step::Disk { offset, .. }) => offset,
                    _ => place.inner_offset,
                };
                let copy = copy(volume, start).context("cannot copy the image to $TMPDIR")?;
                has_zeros |= copy.is_patched;
                (proc_link(&copy.file), copy.file.into())
            }
            Step::Disk { offset, format } => {
                let flags = MountAttrFlags::empty();
                let outer = Superblock::new("zrofs")?.mount(&path, *offset, format, flags)?;
                (proc_link(&outer).join(disk::NAME), outer)
            }
        };
        (path, _held) = (next, Some(held));
    }
    if has_zeros {
        require_whole(args, image)?;
    }
    Ok((
        last.mount(&path, place.inner_offset, image.format(), flags)?,
        flags,
    ))
}
