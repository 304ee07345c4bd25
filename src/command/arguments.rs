// SPDX-License-Identifier: GPL-2.0

//! The arguments that several subcommands share. Those that name an image mirror the module's mount
//! options.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use clap::builder::PossibleValuesParser;
use zrofs_image::convert::Job;
use zrofs_image::format::{size, Volume};
use zrofs_image::image::{Disks, Pattern};
use zrofs_image::scan::{holds_disk, Nand};
use zrofs_image::source::Device;
use zrofs_image::{Error, ErrorKind, ImageReader, Observer, OpenOptions, Result};

use crate::found::table;
use crate::terminal::{Terminal, Verbosity};

/// How to read the images in a file.
#[derive(Clone, clap::Args)]
pub struct ReadingArgs {
    /// Try only this format
    #[arg(long, ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(Volume::format_names().map(|(name, _)| name)))]
    format: Option<String>,
    /// An extra device of an EROFS image; repeat it, in the image's order
    #[arg(long = "device", value_name = "FILE")]
    pub devices: Vec<PathBuf>,
    /// Another piece of a sparse image; repeat it for each
    #[arg(long = "piece", value_name = "FILE", conflicts_with = "disk")]
    pieces: Vec<PathBuf>,
    /// The pages of a raw NAND dump, such as 2048+64, in place of the detected ones; or none
    #[arg(long, value_name = "LAYOUT")]
    nand: Option<Nand>,
    /// The block size of a cramfs image, in place of the detected one
    #[arg(long, value_name = "BYTES", value_parser = number::<u32>)]
    pub block_size: Option<u32>,
    /// Stop at a lofi, simg or cloop image, which shows disk.img
    #[arg(long)]
    disk: bool,
    #[command(flatten)]
    pub verbosity: Verbosity,
}

/// One image in a file.
#[derive(Clone, clap::Args)]
pub struct ImageArgs {
    /// An image, or any file or block device that holds one; - is standard input
    pub image: PathBuf,
    #[command(flatten)]
    pub reading: ReadingArgs,
    /// Where the image starts in its file
    #[arg(long, value_name = "BYTES", value_parser = number::<u64>)]
    offset: Option<u64>,
    /// Which of the file's images to use, as `zrofs scan` numbers them
    #[arg(short, long, value_name = "N", conflicts_with = "offset", value_parser = image_number)]
    number: Option<NonZeroUsize>,
    /// Which of the file's images to use, by its partition, member, volume or label
    #[arg(long, conflicts_with = "number")]
    name: Option<String>,
    /// Go on into the filesystem on the disk of a lofi, simg or cloop image, as extract and mount do
    #[arg(long, conflicts_with = "disk")]
    inside: bool,
    /// The object store that has the content of a composefs image
    #[arg(long, value_name = "DIR")]
    pub objects: Option<PathBuf>,
    /// Use the image although its bytes may be wrong, as after a wrong checksum in what wraps it
    #[arg(long)]
    pub unverified: bool,
    /// For tests: hand the formats their bytes in chunks of this size
    #[arg(long, hide = true)]
    chunk_size: Option<NonZeroUsize>,
}

/// What to leave out of a tree.
#[derive(clap::Args)]
pub struct Exclusions {
    /// Leave out what matches, and all below it; a pattern with no / matches a name at any depth
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<Pattern>,
}

/// Where a converter's result goes.
#[derive(clap::Args)]
pub struct Destination {
    /// Write the result to this file, and leave the input as it is
    #[arg(short, long, value_name = "OUTPUT")]
    output: Option<PathBuf>,
}

/// Parses arguments that the program itself has put together.
pub fn parse<T: clap::Args>(words: impl IntoIterator<Item = OsString>) -> Result<T, clap::Error> {
    let command = T::augment_args(clap::Command::new("zrofs").no_binary_name(true));
    T::from_arg_matches(&command.try_get_matches_from(words)?)
}

/// A size, as mount options take it.
pub fn number<T: TryFrom<u64>>(text: &str) -> Result<T, &'static str> {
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

fn image_number(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.parse().or(Err(
        "images are numbered from 1, as 'zrofs scan' lists them",
    ))
}

pub fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// Opens a file that the user has named.
pub fn open_file(path: &Path) -> Result<Device> {
    let opened = match is_standard_stream(path) {
        true if io::stdin().is_terminal() => Err(io::Error::other("standard input is a terminal")),
        true => Device::stdin(),
        false => Device::open(path),
    };
    opened.map_err(|error| Error::from(error).or_at(path))
}

impl ReadingArgs {
    /// `disks` is what holds without `--disk`.
    pub fn options<'a>(&self, disks: Disks, observer: &'a dyn Observer) -> OpenOptions<'a> {
        OpenOptions {
            format: self.format.as_deref().and_then(Volume::format_named),
            disks: if self.disk { Disks::Keep } else { disks },
            devices: self.devices.clone(),
            pieces: self.pieces.clone(),
            nand: self.nand.clone().unwrap_or_default(),
            block_size: self.block_size,
            observer,
            ..OpenOptions::default()
        }
    }
}

impl ImageArgs {
    /// Takes a mount option that says which image is meant, or gives false for any other.
    pub fn take_option(&mut self, key: &str, value: &str) -> Result<bool, &'static str> {
        match key {
            "offset" | "fsoffset" => self.offset = Some(number(value)?),
            "number" => self.number = Some(image_number(value)?),
            "name" => self.name = Some(value.into()),
            "device" => self.reading.devices.push(value.into()),
            "blocksize" => self.reading.block_size = Some(number(value)?),
            "format" => {
                let format = Volume::format_named(value).ok_or("there is no such format")?;
                self.reading.format = Some(format.into());
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The file's path from the root, with no symlinks. A pipe has none.
    pub fn file_name(&self) -> Option<PathBuf> {
        let is_pipe = |it: std::fs::Metadata| it.file_type().is_fifo();
        if is_standard_stream(&self.image) || self.image.metadata().is_ok_and(is_pipe) {
            return None;
        }
        Some(
            self.image
                .canonicalize()
                .unwrap_or_else(|_| self.image.clone()),
        )
    }

    pub fn terminal(&self) -> Terminal {
        Terminal::about(&self.image, self.reading.verbosity)
    }

    /// `disks` is what holds without `--disk` and `--inside`.
    pub fn options<'a>(&self, disks: Disks, observer: &'a dyn Observer) -> OpenOptions<'a> {
        let disks = if self.inside { Disks::Enter } else { disks };
        OpenOptions {
            offset: self.offset,
            number: self.number,
            name: self.name.clone(),
            objects: self.objects.clone(),
            unverified: self.unverified,
            chunk_size: self.chunk_size,
            ..self.reading.options(disks, observer)
        }
    }

    /// Opens the image. One that holds a disk shows `disk.img`, unless `--inside` is given.
    pub fn open(&self) -> Result<ImageReader> {
        self.with_file(Disks::KeepOutermost, |options, file| {
            options.open_device(file)
        })
    }

    /// The same for a command that vouches for the bytes. It refuses one piece of a sparse image.
    pub fn open_whole(&self) -> Result<ImageReader> {
        let image = self.open()?;
        if self.leaves_disks_open() && !self.unverified {
            (image.verify_disk(&self.terminal())).map_err(|it| it.or_at(&self.image))?;
        }
        Ok(image)
    }

    /// Whether nothing says whether the image or the filesystem on its disk is meant.
    fn leaves_disks_open(&self) -> bool {
        !self.inside && !self.reading.disk && self.reading.format.is_none()
    }

    /// Says that `--inside` `does` something, if the user may have meant what is on the image's disk.
    pub fn point_inside(&self, image: &ImageReader, does: &str) {
        let format = image.format();
        if holds_disk(format) && self.leaves_disks_open() {
            self.terminal().say(format!(
                "this {format} image holds a disk; --inside {does} what is on that"
            ));
        }
    }

    /// Has `open` find the image in the file, and lists the images if that is not clear.
    pub fn with_file<T>(
        &self,
        disks: Disks,
        open: impl FnOnce(OpenOptions<'_>, Device) -> Result<T>,
    ) -> Result<T> {
        let terminal = self.terminal();
        let opened = open(self.options(disks, &terminal), open_file(&self.image)?);
        opened.map_err(|error| {
            if let ErrorKind::Several(found) | ErrorKind::NoSuchName(_, found) = error.kind() {
                if !found.is_empty() {
                    let plural = if found.len() == 1 { "" } else { "s" };
                    terminal.insist(format!("it holds {} image{plural}:", found.len()));
                    table(found).iter().for_each(|line| eprintln!("{line}"));
                }
            }
            error.or_at(&self.image)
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
