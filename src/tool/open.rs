// SPDX-License-Identifier: GPL-2.0

//! The arguments that name an image. They mirror the module's mount options.

use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use zrofs::format::{size, Options, Volume};
use zrofs::image::Image;
use zrofs::source::{Device, HostSource};

use crate::output::Escaped;

#[derive(clap::Args)]
pub struct ImageArgs {
    /// A regular file or a block device
    image: PathBuf,
    /// Try only this format
    #[arg(long, ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(Volume::format_names().map(|(name, _)| name)))]
    format: Option<String>,
    /// An extra device of an EROFS image; repeat it, in the image's order
    #[arg(long = "device", value_name = "FILE")]
    devices: Vec<PathBuf>,
    /// Where the image starts in its file
    #[arg(long, value_name = "BYTES", default_value_t = 0, value_parser = number::<u64>)]
    offset: u64,
    /// The block size of a cramfs image, in place of the detected one
    #[arg(long, value_name = "BYTES", value_parser = number::<u32>)]
    block_size: Option<u32>,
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

impl ImageArgs {
    pub fn source(&self) -> Result<HostSource> {
        let open = |path: &Path| Device::open(path).with_context(|| shown(path));
        let mut source = HostSource::new(open(&self.image)?.skip(self.offset));
        for path in &self.devices {
            source.add_device(open(path)?);
        }
        if let Some(size) = self.chunk_size {
            source.set_chunk_size(size);
        }
        Ok(source)
    }

    pub fn options(&self) -> Options {
        Options {
            format: self.format.as_deref().and_then(Volume::format_named),
            block_size: self.block_size,
            ..Options::default()
        }
    }

    pub fn open(&self) -> Result<Image> {
        Image::open(self.source()?, self.options())
            .map_err(|(format, error)| match format {
                Some(format) => anyhow::Error::new(error).context(format),
                None => error.into(),
            })
            .with_context(|| shown(&self.image))
    }
}
