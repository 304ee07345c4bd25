// SPDX-License-Identifier: GPL-2.0

//! `zrofs lofi`: what Solaris does with `lofiadm`.
//!
//! | Module | Job |
//! |---|---|
//! | `attach` | attaches, detaches and lists |
//! | `loop_device` | Linux's loop devices |

mod attach;
mod loop_device;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use zrofs_image::convert::lofi::{check_segment_size, compress, uncompress, ALGORITHMS};
use zrofs_image::format::lofi::layout::SECTOR;

use crate::arguments::Destination;
use crate::output::shown;
use crate::terminal::Terminal;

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

fn segment_size(text: &str) -> Result<u32, String> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit: u64 = match text[digits.len()..].to_ascii_lowercase().as_str() {
        "" => 1,
        "b" => SECTOR.into(),
        "k" => 1 << 10,
        "m" => 1 << 20,
        "g" => 1 << 30,
        _ => return Err("the suffix must be b, k, m or g".into()),
    };
    let count: u64 = digits.parse().map_err(|_| "not a number")?;
    check_segment_size(count.saturating_mul(unit)).map_err(|error| error.to_string())
}

pub fn run(command: &Subcommand) -> Result<()> {
    let terminal = Terminal::default();
    match command {
        Subcommand::Compress {
            algorithm,
            segment_size,
            destination,
            file,
        } => Ok(compress(
            destination.job(file, &terminal),
            algorithm,
            *segment_size,
        )?),
        Subcommand::Uncompress { destination, file } => {
            Ok(uncompress(destination.job(file, &terminal))?)
        }
        Subcommand::Attach { file } => attach::attach(file).with_context(|| shown(file)),
        Subcommand::Detach { target } => attach::detach(target).with_context(|| shown(target)),
        Subcommand::List { json } => attach::list(*json),
    }
}
