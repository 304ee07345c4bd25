// SPDX-License-Identifier: GPL-2.0

//! Opening an image.

use core::fmt;

use kernel::prelude::*;

use super::content::Sharing;
use super::options::Options;
use super::profiles::Profiles;
use crate::format::{self, Foreign, Summary, Volume};
use crate::read::{Engine, Image, Placement, Resources, TOO_DEEP};
use crate::sys::device::Device;
use crate::sys::log::{Limiter, Line};
use crate::sys::vfs::{Context, NewSuperBlock, Opened, Statistics, SuperParams};
use crate::sys::{dax, errno};

/// Messages in five seconds about one mount's files, and about all refused mounts.
const FILE_MESSAGES: i32 = 10;
const MOUNT_MESSAGES: i32 = 100;

/// What all mounts share.
pub(crate) struct Shared {
    resources: Resources,
    refusals: Limiter,
}

impl Shared {
    /// Makes it, once for the module.
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            resources: Resources::new()?,
            refusals: Limiter::new(MOUNT_MESSAGES)?,
        })
    }

    /// Says why a mount fails: to `mount`, if it can listen, and to the kernel log.
    #[cold]
    #[inline(never)]
    fn refuse(&self, context: &Context, text: fmt::Arguments<'_>) -> Error {
        if context.has_log() {
            context.refuse(text);
        }
        self.refusals.error(&device_name(context), text);
        EINVAL
    }

    /// Says what is amiss with a mount that goes on, in the same places.
    #[cold]
    #[inline(never)]
    fn warn(&self, context: &Context, text: fmt::Arguments<'_>) {
        if context.has_log() {
            context.warn(text);
        }
        self.refusals.warning(&device_name(context), text);
    }

    #[cold]
    fn refuse_image(&self, context: &Context, format: Option<&str>, error: format::Error) -> Error {
        let advice = advice(context, error);
        match (error, format) {
            (format::Error::NoMemory, _) => return ENOMEM,
            (format::Error::Foreign | format::Error::Empty | format::Error::OtherFormat(_), _)
                if context.is_silent() && !context.has_log() =>
            {
                EINVAL
            }
            (format::Error::OtherFormat(_), Some(format)) => {
                self.refuse(context, format_args!("format={format}: {error}"))
            }
            (format::Error::Empty, _) => self.refuse(context, format_args!("{error}")),
            (format::Error::Foreign, Some(format)) => self.refuse(
                context,
                format_args!(
                    "format={format}: the image is not of that format; \
                     'zrofs scan' lists the images inside a file"
                ),
            ),
            (format::Error::Foreign, None) if matches!(Volume::LEFT_OUT, [_, ..]) => self.refuse(
                context,
                format_args!("{error}; this build leaves out {:?}", Volume::LEFT_OUT),
            ),
            (_, Some(format)) => self.refuse(context, format_args!("{format}: {error}{advice}")),
            (_, None) => self.refuse(context, format_args!("{error}")),
        };
        match error {
            format::Error::System(error) => error,
            // As for the C driver, `mount` then puts a loop device in between.
            _ if error == TOO_DEEP && super::aliased_format(context.type_name()).is_some() => {
                ENOTBLK
            }
            _ => EINVAL,
        }
    }
}

/// What to do about an image that lacks only the end that a loop device would cut off.
fn advice(context: &Context, error: format::Error) -> &'static str {
    const SECTOR: u64 = 512;

    let is_block = || {
        context
            .source()
            .is_some_and(|name| Device::is_block(name) == Ok(true))
    };
    match error {
        format::Error::CutShort { expected, actual }
            if expected.saturating_sub(actual) < SECTOR && is_block() =>
        {
            "; a loop device cuts off a last partial sector, so mount the file itself"
        }
        _ => "",
    }
}

/// The last part of the source's path.
fn device_name(context: &Context) -> Line {
    let path = context
        .source()
        .and_then(|path| path.to_str().ok())
        .unwrap_or("?");
    Line::of(format_args!(
        "{}",
        path.rsplit('/').next().unwrap_or(path).escape_debug()
    ))
}

#[inline(never)]
fn boxed_name(context: &Context) -> Result<KBox<Line>> {
    Ok(KBox::new(device_name(context), GFP_KERNEL)?)
}

/// A mounted image.
pub(crate) struct Mount {
    // First, as a group is left while the image's files are still open.
    pub(super) sharing: Sharing,
    pub(super) engine: Engine,
    pub(super) volume: KBox<Volume>,
    pub(super) options: Options,
    pub(super) profiles: Profiles,
    pub(super) name: KBox<Line>,
    pub(super) messages: Limiter,
}

impl Mount {
    /// Each stage has a frame of its own, so that little lies on the stack while the image is read.
    pub(super) fn open(
        shared: &Shared,
        superblock: &NewSuperBlock<'_>,
        options: &mut Options,
    ) -> Result<Opened<Self>> {
        let (sharing, engine) = open_engine(shared, superblock, options)?;
        let volume = open_volume(shared, superblock.context, engine.image(), &options.format);
        let checked = volume.and_then(|volume| {
            check_volume(shared, superblock.context, engine.image(), &volume).map(|()| volume)
        });
        match checked {
            Ok(volume) => {
                Self::finish(shared, superblock.context, options, sharing, engine, volume)
            }
            Err(error) => {
                // A group is left while the image's files are still open.
                drop(sharing);
                Err(error)
            }
        }
    }

    #[inline(never)]
    fn finish(
        shared: &Shared,
        context: &Context,
        options: &mut Options,
        sharing: Sharing,
        engine: Engine,
        volume: KBox<Volume>,
    ) -> Result<Opened<Self>> {
        // A local is dropped before the parameters.
        let (mut sharing, shares) = (sharing, &shared.resources.shares);
        if options.record {
            engine.image().recorder.start()?;
        }

        let summary = &volume.summary;
        (options.format.format, options.algorithm) = (Some(volume.name), summary.algorithm);
        if summary.fingerprints {
            sharing.join_fingerprints(shares, options)?;
        }
        let turn_off = |option: &mut bool, why: &str| {
            if core::mem::take(option) {
                shared.warn(context, format_args!("{why}"));
            }
        };
        if options.domain()?.is_none() {
            let why = "inode_share needs a domain_id. Turning off inode_share.";
            turn_off(&mut options.inode_share, why);
        } else if sharing.image.is_none() && sharing.fingerprints.is_none() {
            let why = "inode_share needs an image file or fingerprints. Turning off inode_share.";
            turn_off(&mut options.inode_share, why);
        }
        if !engine.image().has_dax() {
            let why = match dax::IS_SUPPORTED {
                true => "DAX unsupported by block device. Turning off DAX.",
                false => {
                    "DAX needs CONFIG_FS_DAX and a 64-bit Linux 6.12 or later. Turning off DAX."
                }
            };
            turn_off(&mut options.dax, why);
        }
        let params = SuperParams {
            magic: summary.magic,
            block_size: summary.block_size,
            uuid: summary.uuid,
            depth: engine.image().depth(),
            xattrs: summary.xattrs,
            acls: shows_acls(summary, options),
        };
        let (profiles, name) = (Profiles::new()?, boxed_name(context)?);
        let messages = Limiter::new(FILE_MESSAGES)?;
        let mount = Self {
            sharing,
            engine,
            volume,
            options: core::mem::take(options),
            profiles,
            name,
            messages,
        };
        Opened::new(mount, params)
    }

    /// The devices and caches.
    #[inline]
    pub(super) fn image(&self) -> &Image {
        self.engine.image()
    }
}

pub(super) fn shows_acls(summary: &Summary, options: &Options) -> bool {
    cfg!(CONFIG_FS_POSIX_ACL) && summary.acls && !options.hide_acls
}

#[inline(never)]
fn open_engine(
    shared: &Shared,
    superblock: &NewSuperBlock<'_>,
    options: &Options,
) -> Result<(Sharing, Engine)> {
    let devices = open_devices(shared, superblock, options)?;
    let sharing = Sharing::of_image(&shared.resources.shares, options, &devices)?;
    let placement = Placement {
        devices,
        origin: options.offset,
        number: superblock.device_number(),
        shared: sharing.image.as_deref().cloned(),
        drop_behind: options.direct,
        fetch_around: options.fetch_around,
        dax: options.dax.then(|| superblock.dax.clone()),
    };
    let engine = Engine::new(&shared.resources, placement, options.threads)
        .map_err(|error| shared.refuse_image(superblock.context, None, error))?;
    Ok((sharing, engine))
}

#[inline(never)]
fn open_devices(
    shared: &Shared,
    superblock: &NewSuperBlock<'_>,
    options: &Options,
) -> Result<KVec<Device>> {
    let cannot_open = |name: &str, error: Error| {
        if error != ENOMEM && error != EINTR {
            shared.refuse(
                superblock.context,
                format_args!("cannot open {name}: {}", errno::describe(error)),
            );
        }
        error
    };
    let mut devices = KVec::new();
    let main = superblock
        .device()
        .map_err(|error| cannot_open("the source", error))?;
    devices.push(main, GFP_KERNEL)?;
    for path in options.devices() {
        let name = path.to_str().unwrap_or("a device");
        devices.push(
            Device::open(path).map_err(|error| cannot_open(name, error))?,
            GFP_KERNEL,
        )?;
    }
    Ok(devices)
}

#[inline(never)]
fn open_volume(
    shared: &Shared,
    context: &Context,
    image: &Image,
    options: &format::Options,
) -> Result<KBox<Volume>> {
    // Under a C driver's name, only that driver's format mounts: `mount` tries name after name.
    let alias = super::aliased_format(context.type_name());
    let options = format::Options {
        format: options.format.or(alias),
        ..*options
    };
    let volume =
        Volume::open(&image.content(), &options).map_err(
            |(format, error)| match Foreign::behind(&image.content(), error) {
                Some(kind) if context.has_log() || !context.is_silent() => {
                    shared.refuse(context, format_args!("{}: {kind}", format::Error::Foreign))
                }
                _ => shared.refuse_image(context, format.or(options.format), error),
            },
        )?;
    Ok(KBox::new(volume, GFP_KERNEL)?)
}

#[inline(never)]
fn check_volume(shared: &Shared, context: &Context, image: &Image, volume: &Volume) -> Result {
    // Here a bad root can still be reported to `mount`.
    if let Err(error) = volume.root(&image.content()) {
        return Err(shared.refuse_image(context, Some(volume.name), error));
    }
    // The rest of such an image can be read, so it mounts.
    let mut warn = |text: &dyn fmt::Display| {
        shared.warn(context, format_args!("{}: {text}", volume.name));
    };
    if let Err(error) = volume.require_whole(&image.content()) {
        warn(&format_args!("{error}{}", advice(context, error)));
    }
    volume.missing_devices(&image.content(), &mut warn);
    Ok(())
}

pub(super) fn statistics(summary: &Summary) -> Statistics {
    Statistics {
        block_size: summary.block_size,
        blocks: summary.blocks,
        free_blocks: summary.free_blocks,
        available_blocks: summary.available_blocks,
        inodes: summary.inodes,
        free_inodes: summary.free_inodes,
        name_max: summary.name_max,
    }
}
