// SPDX-License-Identifier: GPL-2.0

//! `zrofs extract`.
//!
//! | Module | Job |
//! |---|---|
//! | `selection` | the entries that were asked for |
//! | `plan` | those entries in batches, compactly |
//! | `space` | whether they fit the disk |
//! | `inode` | symlink targets and xattrs |
//! | `report` | progress, lost paths, and what had to be left out |
//! | `interrupt` | stopping cleanly at a signal |
//! | `unpack` | writes a directory tree, on all cores |
//! | `schedule` | which thread writes what |
//! | `tree` | the directories, reached only by descriptors |
//! | `file` | a regular file, which is whole or absent |
//! | `attributes` | owners, xattrs, modes and times |
//! | `tar` | writes an archive instead |
//! | `pax` | the archive's headers |

mod attributes;
mod file;
mod inode;
mod interrupt;
mod pax;
mod plan;
mod report;
mod schedule;
mod selection;
mod space;
mod tar;
mod tree;
mod unpack;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::open::{shown, ImageArgs};
use plan::Planner;
use report::Report;
use selection::Selection;
use space::Space;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// The directory to make; with --tar, the archive, or - for standard output
    #[arg(value_name = "DIR")]
    target: PathBuf,
    /// Extract only these, each under its full path
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Write a pax archive, which keeps everything and needs no privilege
    #[arg(long)]
    tar: bool,
    /// Replace files that exist
    #[arg(long)]
    overwrite: bool,
    /// Start even if the files seem not to fit the disk
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let mut image = args.image.open_filesystem()?;
    image.source.prefer_liblzma();
    let report = Report::default();
    let selection = Selection::new(&image, &args.paths, &report);
    if selection.is_empty() {
        return report.finish(Ok(()));
    }
    let mut planner = Planner::new(&image, &selection, &report)?;
    let space = match args.force || (args.tar && tar::is_stream(&args.target)) {
        true => Space::UNLIMITED,
        false => Space::at(&args.target, !args.tar),
    };
    let mut write = || {
        planner.advance();
        report.start(space.admit(&image, &selection, &planner)?);
        match args.tar {
            true => tar::write(&args.target, args.overwrite, &mut planner, &report),
            false => unpack::write(&args.target, args.overwrite, &mut planner, &report),
        }
    };
    let written = write().with_context(|| shown(&args.target));
    let finished = report.finish(written);
    interrupt::die_if_interrupted();
    finished
}
