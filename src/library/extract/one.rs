// SPDX-License-Identifier: GPL-2.0

//! Extracts an image.

use std::io::Write;
use std::path::{Path, PathBuf};

use super::batch::Batches;
use super::report::{Outcome, Report};
use super::selection::Selection;
use super::space::Space;
use super::{tar, unpack};
use crate::failure::{Locate, Result};
use crate::image::{ImageReader, Pattern};
use crate::observer::Observer;

/// Where the files go.
pub enum Target<'a> {
    /// Into this directory, which is made if need be.
    ///
    /// The process's umask is left alone. What it takes from a device node, a pipe or a socket is
    /// given back through `/proc`.
    Directory(&'a Path),
    /// Into a pax archive of this name, which is whole or absent. It is compressed if the name ends
    /// in `.gz`, `.xz`, `.zst` or `.bz2`, or in their short forms such as `.tgz`.
    Archive(&'a Path),
    /// Into a pax archive that is written as it goes.
    Stream {
        /// What errors call it.
        name: &'a Path,
        /// What takes its bytes.
        writer: &'a mut dyn Write,
    },
}

/// What to extract, and how.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// Only these, each under its full path. If there are none, everything. Each is
    /// [expanded](ImageReader::expand).
    pub paths: Vec<PathBuf>,
    /// Not these, nor what is below them.
    pub exclude: Vec<Pattern>,
    /// Replaces what exists.
    pub overwrite: bool,
    /// Starts even if the files seem not to fit the disk.
    pub force: bool,
}

/// Extracts on all cores. A path that cannot be extracted is no failure: `observer` is told why, the
/// outcome counts it, and the rest goes on.
pub fn extract(
    image: &ImageReader,
    target: Target<'_>,
    settings: &Settings,
    observer: &dyn Observer,
) -> Result<Outcome> {
    let report = Report::new(observer);
    let written = write(image, target, settings, &report);
    report.finish(written)
}

pub(super) fn write(
    image: &ImageReader,
    target: Target<'_>,
    settings: &Settings,
    report: &Report<'_>,
) -> Result {
    let selection = Selection::new(image, &settings.paths, &settings.exclude, report);
    if selection.is_empty() {
        return Ok(());
    }
    let mut batches = Batches::new(image.inodes(), &selection, report)?;
    let (Target::Directory(name) | Target::Archive(name) | Target::Stream { name, .. }) = target;
    let space = match target {
        Target::Directory(_) if !settings.force => Space::at(name, true),
        Target::Archive(_) if !settings.force => Space::at(name, false),
        _ => Space::UNLIMITED,
    };
    let write = || {
        batches.advance()?;
        let total = space.admit(&selection, &batches)?;
        match target {
            Target::Directory(_) => unpack::write(name, settings.overwrite, &mut batches, total),
            Target::Archive(_) => tar::write_file(name, settings.overwrite, &mut batches, total),
            Target::Stream { writer, .. } => {
                let _progress = report.begin(total);
                tar::write(writer, &mut batches)
            }
        }
    };
    write().at(name)
}
