// SPDX-License-Identifier: GPL-2.0

//! `zrofs lofi`: what Solaris does with `lofiadm`.
//!
//! | Module | Job |
//! |---|---|
//! | `convert` | compresses and uncompresses a file |
//! | `lzma` | LZMA segments, as `lofiadm` frames them |
//! | `attach` | attaches, detaches and lists |
//! | `loop_device` | Linux's loop devices |

mod attach;
mod convert;
mod loop_device;
mod lzma;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use zrofs::format::limits;
use zrofs::format::lofi::layout::{ALGORITHMS, SECTOR};

use crate::open::shown;
use crate::rewrite::Destination;
pub use attach::is_attached;

#[derive(clap::Subcommand)]
pub enum Subcommand {
    /// Compress a disk image, in place unless given -o
    Compress {
        /// How to compress each segment
        #[arg(short, long, default_value = "gzip")]
        #[arg(value_parser = PossibleValuesParser::new(ALGORITHMS))]
        algorithm: String,
        /// Bytes in a segment: a power of two, with an optional b (512), k, m or g
        #[arg(short, long, value_name = "SIZE", default_value = "128k")]
        #[arg(value_parser = segment_size)]
        segment_size: u32,
        #[command(flatten)]
        destination: Destination,
        /// The disk image
        file: PathBuf,
    },
    /// Uncompress a disk image, in place unless given -o
    Uncompress {
        #[command(flatten)]
        destination: Destination,
        /// The compressed image
        file: PathBuf,
    },
    /// Make a block device of a file, compressed or not, and print its path
    Attach {
        /// The disk image
        file: PathBuf,
    },
    /// Remove a block device
    Detach {
        /// The device, or the file that is attached
        #[arg(value_name = "DEVICE|FILE")]
        target: PathBuf,
    },
    /// List the attached files
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

fn segment_size(text: &str) -> Result<u32, &'static str> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit: u64 = match text[digits.len()..].to_ascii_lowercase().as_str() {
        "" => 1,
        "b" => SECTOR.into(),
        "k" => 1 << 10,
        "m" => 1 << 20,
        "g" => 1 << 30,
        _ => return Err("the suffix must be b, k, m or g"),
    };
    let count: u64 = digits.parse().map_err(|_| "not a number")?;
    match count.saturating_mul(unit) {
        size if size > limits::UNIT_DECODED.into() => Err("above the limit of 16 MiB"),
        size if size < SECTOR.into() || !size.is_power_of_two() => {
            Err("must be a power of two, and at least 512")
        }
        size => Ok(size as u32),
    }
}

pub fn run(command: &Subcommand) -> Result<()> {
    let (path, outcome) = match command {
        Subcommand::Compress {
            algorithm,
            segment_size,
            destination,
            file,
        } => (
            file,
            convert::compress(file, algorithm, *segment_size, destination),
        ),
        Subcommand::Uncompress { destination, file } => {
            (file, convert::uncompress(file, destination))
        }
        Subcommand::Attach { file } => (file, attach::attach(file)),
        Subcommand::Detach { target } => (target, attach::detach(target)),
        Subcommand::List { json } => return attach::list(*json),
    };
    outcome.with_context(|| shown(path))
}
