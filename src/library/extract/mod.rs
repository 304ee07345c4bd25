// SPDX-License-Identifier: GPL-2.0

//! Unpacks an image into a directory or a tar archive.
//!
//! | Module | Job |
//! |---|---|
//! | `selection` | the entries that were asked for |
//! | `batch` | those entries in batches, compactly |
//! | `space` | whether they fit the disk |
//! | `inode` | symlink targets and xattrs |
//! | `report` | progress, lost paths, and what had to be left out |
//! | `unpack` | writes a directory tree, on all cores |
//! | `schedule` | which thread writes what |
//! | `tree` | the directories, reached only by descriptors |
//! | `runs` | a file's content, in runs that are worth a write |
//! | `attributes` | owners, xattrs, modes and times |
//! | `tar` | writes an archive instead |
//! | `pax` | the archive's headers |

mod attributes;
mod batch;
mod inode;
mod pax;
mod report;
mod runs;
mod schedule;
mod selection;
mod space;
mod tar;
mod tree;
mod unpack;

use std::io::Write;
use std::path::{Path, PathBuf};

use crate::failure::{Locate, Result};
use crate::image::ImageReader;
use crate::observer::Observer;
use batch::Batches;
use report::Report;
pub use report::{Omission, Outcome};
use selection::Selection;
use space::Space;

/// Where the files go.
pub enum Target<'a> {
    /// Into this directory, which is made if need be.
    ///
    /// The process's umask is left alone. What it takes from a device node, a pipe or a socket is
    /// given back through `/proc`.
    Directory(&'a Path),
    /// Into a pax archive of this name, which is whole or absent.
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
    /// Only these, each under its full path. If there are none, everything.
    pub paths: Vec<PathBuf>,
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
    let image = image.inodes();
    let report = Report::new(observer);
    let selection = Selection::new(image, &settings.paths, &report);
    if selection.is_empty() {
        return report.finish(Ok(()));
    }
    let mut batches = Batches::new(image, &selection, &report)?;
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
    let written = write().at(name);
    report.finish(written)
}
