// SPDX-License-Identifier: GPL-2.0

//! Mounting with the module. It leaves one mount behind, so `umount DIR` undoes everything: the disks
//! that lie between the file and the filesystem are mounted nowhere, and last as long as that does.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::{fs, io};

use anyhow::{bail, ensure, Context, Result};
use rustix::fs::CWD;
use rustix::mount::{self as sys, MountAttrFlags, MoveMountFlags, UnmountFlags};
use zrofs_image::check::check;
use zrofs_image::format::disk;
use zrofs_image::scan::Step;
use zrofs_image::source::Device;
use zrofs_image::ImageReader;

use super::copy::copy;
use super::options::Options;
use super::source_name;
use super::superblock::{proc_link, Superblock, Unable};
use crate::arguments::ImageArgs;
use crate::mounts::Mount;
use crate::output::shown;
use crate::{privilege, profiles, status};

/// What FUSE has to be asked for, and the module does anyway.
const IMPLIED: [&str; 2] = ["allow_other", "default_permissions"];

/// Fails with [`Unable`] where FUSE may still do it.
pub fn run(
    args: &ImageArgs,
    options: &Options,
    (image, file): (&ImageReader, Device),
    target: &Path,
) -> Result<()> {
    let flags = options.attributes;
    let mount = mount(args, options, image, file).map_err(|error| match error.is::<Unable>() {
        true => error,
        false => error.context(shown(&args.image)),
    })?;
    attach(&mount, target)?;
    // A system with udev does this too. An older module takes no profile.
    let found = Mount::at(target)
        .ok()
        .filter(|it| it.line("identity").is_ok());
    if let Some(Err(error)) = found.as_ref().map(profiles::load) {
        eprintln!("zrofs: warning: {}", status::message(&error));
    }
    match &args.objects {
        Some(objects) => add_objects(target, objects, flags),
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
    let overlay = make()
        .map_err(Unable::into_cause)
        .context("cannot add the object store");
    sys::unmount(target, UnmountFlags::DETACH).map_err(io::Error::from)?;
    attach(&overlay?, target)
}

/// Fails if the image needs bytes that the module would take for zeros.
fn require_whole(args: &ImageArgs, image: &ImageReader) -> Result<()> {
    let terminal = args.terminal();
    let is_whole = args.unverified || check(image, &terminal)?.damaged.is_empty();
    ensure!(
        is_whole,
        "some of its bytes are missing; --unverified mounts it with zeros there"
    );
    Ok(())
}

/// A mount of the image, which is attached nowhere yet.
fn mount(
    args: &ImageArgs,
    options: &Options,
    image: &ImageReader,
    file: Device,
) -> Result<OwnedFd> {
    if !privilege::is_in_initial_namespace() {
        bail!(Unable::system(
            "the module does not mount in a user namespace"
        ));
    }
    let mut last = Superblock::new("zrofs")?;
    for option in options
        .rest
        .iter()
        .filter(|it| !IMPLIED.contains(&it.as_str()))
    {
        last.set_option(option)?;
    }
    let files = &args.reading;
    for device in &files.devices {
        last.set_path("device", device)?;
    }
    if let Some(size) = files.block_size {
        last.set("blocksize", size.to_string())?;
    }

    let place = image.place();
    let name = args.file_name();
    let route = Vec::from_iter(
        name.is_none()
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
    let (mut path, mut held) = (args.image.clone(), None);
    for (index, step) in route.iter().enumerate().skip(first.unwrap_or(0)) {
        let (next, holder) = match step {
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
        (path, held) = (next, Some(holder));
    }
    if has_zeros {
        require_whole(args, image)?;
    }
    let (offset, flags) = (place.inner_offset, options.attributes);
    let finish = |path: &Path| last.mount(path, offset, image.format(), flags);
    match name.filter(|_| held.is_some()) {
        Some(name) => source_name::with_alias(&path, &name, finish),
        None => finish(&path),
    }
}
