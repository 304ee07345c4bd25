// SPDX-License-Identifier: GPL-2.0

//! The arguments that name an image. They mirror the module's mount options.

use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use zrofs::format::{size, Options, Volume};
use zrofs::image::Image;
use zrofs::scan::{Place, Settings};
use zrofs::source::{Device, HostSource};

use crate::locate::{Subject, Wish};
use crate::output::Escaped;

/// A file, and how to read the images in it.
#[derive(clap::Args)]
pub struct FileArgs {
    /// A regular file or a block device: an image, or anything that holds one
    pub image: PathBuf,
    /// Try only this format
    #[arg(long, ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(Volume::format_names().map(|(name, _)| name)))]
    format: Option<String>,
    /// An extra device of an EROFS image; repeat it, in the image's order
    #[arg(long = "device", value_name = "FILE")]
    pub devices: Vec<PathBuf>,
    /// The block size of a cramfs image, in place of the detected one
    #[arg(long, value_name = "BYTES", value_parser = number::<u32>)]
    block_size: Option<u32>,
    /// Stop at a lofi, simg or cloop image, which shows disk.img
    #[arg(long)]
    disk: bool,
}

/// One image in a file.
#[derive(clap::Args)]
pub struct ImageArgs {
    #[command(flatten)]
    pub file: FileArgs,
    /// Where the image starts in its file
    #[arg(long, value_name = "BYTES", value_parser = number::<u64>)]
    offset: Option<u64>,
    /// Which of the file's images to use, as `zrofs scan` numbers them
    #[arg(short, long, value_name = "N", conflicts_with = "offset")]
    number: Option<NonZeroUsize>,
    /// Go on into the filesystem on the disk of a lofi, simg or cloop image, as extract and mount do
    #[arg(long, conflicts_with = "disk")]
    inside: bool,
    /// For tests: hand the formats their bytes in chunks of this size
    #[arg(long, hide = true)]
    chunk_size: Option<NonZeroUsize>,
}

/// A size, as mount options take it.
fn number<T: TryFrom<u64>>(text: &str) -> Result<T, &'static str> {
    let (digits, unit) = size::split_unit(text);
    let count = match digits.strip_prefix("0x").or(digits.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => digits.parse(),
    };
    let count = count.map_err(|_| "give a decimal or 0x number, with an optional k, M or G")?;
    let bytes = count
        .checked_mul(unit)
        .and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or("it is too large")
}

pub fn shown(path: &Path) -> String {
    Escaped(path.as_os_str().as_bytes()).to_string()
}

fn open_device(path: impl AsRef<Path>) -> Result<Device> {
    Device::open(&path).with_context(|| shown(path.as_ref()))
}

impl FileArgs {
    pub fn options(&self) -> Options {
        Options {
            format: self.format.as_deref().and_then(Volume::format_named),
            block_size: self.block_size,
            extra_devices: u16::try_from(self.devices.len()).unwrap_or(u16::MAX),
        }
    }

    /// Opens the file and its extra devices for `work`.
    pub fn with_subject<T>(&self, work: impl FnOnce(&Subject<'_>) -> Result<T>) -> Result<T> {
        let file = open_device(&self.image)?;
        let devices: Vec<_> = self
            .devices
            .iter()
            .map(open_device)
            .collect::<Result<_>>()?;
        let subject = Subject {
            name: shown(&self.image),
            file,
            settings: Settings {
                options: self.options(),
                devices: &devices,
                keep_disks: self.disk,
                progress: None,
            },
        };
        work(&subject).with_context(|| shown(&self.image))
    }
}

impl ImageArgs {
    /// Finds the image, scanning the file if need be. `inside` is the default for `--inside`.
    pub fn locate(&self, inside: bool) -> Result<(HostSource, Place)> {
        let wish = Wish {
            offset: self.offset,
            number: self.number.map(NonZeroUsize::get),
            inside: (inside || self.inside) && !self.file.disk && self.options().format.is_none(),
        };
        self.file.with_subject(|subject| {
            let mut source = HostSource::new(subject.file.clone().skip(self.offset.unwrap_or(0)));
            for device in subject.settings.devices {
                source.add_device(device.clone());
            }
            if let Some(size) = self.chunk_size {
                source.set_chunk_size(size);
            }
            let (device, place) = subject.locate(&wish, &source)?;
            source.set_image(device);
            Ok((source, place))
        })
    }

    pub fn source(&self) -> Result<HostSource> {
        Ok(self.locate(false)?.0)
    }

    pub fn options(&self) -> Options {
        self.file.options()
    }

    pub fn open(&self) -> Result<Image> {
        self.open_source(self.source()?)
    }

    /// Opens the image, or the filesystem on its disk.
    pub fn open_filesystem(&self) -> Result<Image> {
        self.open_source(self.locate(true)?.0)
    }

    pub fn open_source(&self, source: HostSource) -> Result<Image> {
        Image::open(source, self.options())
            .map_err(|(format, error)| match format {
                Some(format) => anyhow::Error::new(error).context(format),
                None => error.into(),
            })
            .with_context(|| shown(&self.file.image))
    }
}
