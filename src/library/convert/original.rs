// SPDX-License-Identifier: GPL-2.0

//! The input of a conversion, and replacing it safely.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::access;
use crate::attached::is_attached;
use crate::escaped::Escaped;
use crate::failure::{ensure, Error, ErrorKind, Locate, Result};
use crate::observer::{Notice, Observer, Progress, Task};
use crate::unfinished::{enter_directory, Unfinished};

/// Which file to convert, and where to.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    /// A regular file.
    pub input: &'a Path,
    /// Where the result goes. Without it, the result replaces the input.
    pub output: Option<&'a Path>,
    /// Follows the work.
    pub observer: &'a dyn Observer,
}

impl Job<'_> {
    /// Opens the input for `work`, and names it in the error.
    pub(super) fn run(self, work: impl FnOnce(&Original<'_>) -> Result) -> Result {
        Original::open(self)
            .and_then(|original| work(&original))
            .at(self.input)
    }
}

/// A regular file that is to be converted.
pub(super) struct Original<'a> {
    pub file: File,
    /// With symlinks resolved, so that the file is replaced and not a link to it.
    pub path: PathBuf,
    pub metadata: Metadata,
    /// The name that the result takes, in the same form.
    target: PathBuf,
    observer: &'a dyn Observer,
}

/// Resolves the path of a file that may be replaced.
fn replaceable(path: &Path) -> Result<PathBuf> {
    let path = regular_file(path)?;
    // Whoever uses the device would go on with the old file.
    ensure!(!is_attached(&path)?, "the file is attached");
    Ok(path)
}

fn regular_file(path: &Path) -> io::Result<PathBuf> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("not a regular file"));
    }
    fs::canonicalize(path)
}

/// The same for a file that need not exist.
fn creatable(path: &Path) -> Result<PathBuf> {
    if path.symlink_metadata().is_ok() {
        return replaceable(path);
    }
    let path = std::path::absolute(path)?;
    let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    match (path.parent(), path.file_name()) {
        (Some(directory), Some(name)) if !is_folder => Ok(fs::canonicalize(directory)?.join(name)),
        _ => Err(io::Error::other("not the name of a file").into()),
    }
}

impl<'a> Original<'a> {
    fn open(job: Job<'a>) -> Result<Self> {
        let path = regular_file(job.input)?;
        let target = match job.output {
            Some(output) => creatable(output).at(output).map_err(ErrorKind::BadOutput)?,
            None => replaceable(&path)?,
        };
        let file = File::open(&path)?;
        Ok(Self {
            metadata: file.metadata()?,
            file,
            path,
            target,
            observer: job.observer,
        })
    }

    pub fn begin(&self, total: u64) -> Progress<'a> {
        Progress::begin(self.observer, Task::Convert, total)
    }

    pub fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Has `write` fill a new file, which takes this one's owner, permissions and xattrs. Last of
    /// all it takes its name, or that of the destination.
    pub fn replace(&self, write: impl FnOnce(&File) -> Result<()>) -> Result<()> {
        let warn = |text: String| {
            let text = format!("{}: {text}", Escaped::path(&self.target));
            self.observer.notice(Notice::Warning(&text));
        };
        let in_place = self.target == self.path;
        let (directory, name) = (self.target.parent().zip(self.target.file_name()))
            .ok_or_else(|| Error::refused("the file has no directory"))?;
        let new = (enter_directory(directory)
            .map_err(Error::from)
            .and_then(Unfinished::nameless))
        .during(|| {
            format!(
                "cannot make a temporary file in {}",
                Escaped::path(directory)
            )
        })?;
        write(&new.file)?;
        access::copy(&self.file, &new.file, in_place, warn)?;
        new.file.sync_all()?;
        let links = fs::metadata(&self.target).map_or(1, |old| old.nlink());
        new.keep(name.as_bytes(), true)?;
        if let others @ 1.. = links.saturating_sub(1) {
            warn(format!(
                "its other hard links ({others}) keep the old content"
            ));
        }
        Ok(File::open(directory)?.sync_all()?)
    }

    /// Converts an empty file, which stays empty.
    #[cfg(feature = "lofi")]
    pub fn keep_empty(&self) -> Result<()> {
        if self.target == self.path {
            return Ok(());
        }
        self.replace(|_| Ok(()))
    }
}
