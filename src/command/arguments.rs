// SPDX-License-Identifier: GPL-2.0

//! The arguments that several subcommands share. Those that name an image mirror the module's mount
//! options.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::builder::PossibleValuesParser;
use zrofs_image::convert::Job;
use zrofs_image::format::{size, Volume};
use zrofs_image::image::Disks;
use zrofs_image::{ErrorKind, ImageReader, OpenOptions};

use crate::found::table;
use crate::terminal::Terminal;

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
    pub block_size: Option<u32>,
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

/// Where a converter's result goes.
#[derive(clap::Args)]
pub struct Destination {
    /// Write the result to this file, and leave the input as it is
    #[arg(short, long, value_name = "OUTPUT")]
    output: Option<PathBuf>,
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

impl FileArgs {
    /// `disks` is what holds without `--disk`.
    pub fn options<'a>(&self, disks: Disks, terminal: &'a Terminal) -> OpenOptions<'a> {
        OpenOptions {
            format: self.format.as_deref().and_then(Volume::format_named),
            disks: if self.disk { Disks::Keep } else { disks },
            devices: self.devices.clone(),
            block_size: self.block_size,
            observer: terminal,
            ..OpenOptions::default()
        }
    }
}

impl ImageArgs {
    /// Opens the image. One that holds a disk shows `disk.img`, unless `--inside` is given.
    pub fn open(&self) -> zrofs_image::Result<ImageReader> {
        self.open_with(Disks::KeepOutermost, false)
    }

    /// `disks` is what holds without `--disk` and `--inside`.
    pub fn open_with(
        &self,
        disks: Disks,
        prefer_liblzma: bool,
    ) -> zrofs_image::Result<ImageReader> {
        let terminal = Terminal::about(&self.file.image);
        let disks = if self.inside { Disks::Enter } else { disks };
        let options = OpenOptions {
            offset: self.offset,
            number: self.number,
            chunk_size: self.chunk_size,
            prefer_liblzma,
            ..self.file.options(disks, &terminal)
        };
        options.open(&self.file.image).inspect_err(|error| {
            if let ErrorKind::Several(found) = error.kind() {
                terminal.say(format!("it holds {} images:", found.len()));
                table(found).iter().for_each(|line| eprintln!("{line}"));
            }
        })
    }
}

impl Destination {
    pub fn job<'a>(&'a self, input: &'a Path, terminal: &'a Terminal) -> Job<'a> {
        Job {
            input,
            output: self.output.as_deref(),
            observer: terminal,
        }
    }
}
