// SPDX-License-Identifier: GPL-2.0

//! What the commands that convert a file share: replacing it safely, and using every core.

mod access;

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::{ensure, Context, Result};
use rustix::fs::{AtFlags, Mode, OFlags, CWD};
use tempfile::TempPath;

use crate::open::shown;

/// About how many bytes are in memory at once.
const BATCH_BYTES: usize = 16 << 20;

/// Where a converter's result goes.
#[derive(clap::Args)]
pub struct Destination {
    /// Write the result to this file, and leave the input as it is
    #[arg(short, long, value_name = "OUTPUT")]
    output: Option<PathBuf>,
}

/// A regular file that is to be converted.
pub struct Original {
    pub file: File,
    /// With symlinks resolved, so that the file is replaced and not a link to it.
    pub path: PathBuf,
    pub metadata: Metadata,
    /// The name that the result takes, in the same form.
    target: PathBuf,
}

/// Resolves the path of a file that may be replaced.
fn replaceable(path: &Path) -> Result<PathBuf> {
    let path = regular_file(path)?;
    // Whoever uses the device would go on with the old file.
    ensure!(!crate::lofi::is_attached(&path)?, "the file is attached");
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

impl Original {
    pub fn open(path: &Path, destination: &Destination) -> Result<Self> {
        let path = regular_file(path)?;
        let target = match &destination.output {
            Some(output) => creatable(output).with_context(|| format!("-o {}", shown(output)))?,
            None => replaceable(&path)?,
        };
        let file = File::open(&path)?;
        Ok(Self {
            metadata: file.metadata()?,
            file,
            path,
            target,
        })
    }

    pub fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Has `write` fill a new file, which takes this one's owner, permissions and xattrs. Last of
    /// all it takes its name, or that of the destination.
    pub fn replace(&self, write: impl FnOnce(&File) -> Result<()>) -> Result<()> {
        let warn = |text: String| eprintln!("zrofs: warning: {}: {text}", shown(&self.target));
        let in_place = self.target == self.path;
        let directory = self.target.parent().context("the file has no directory")?;
        let (file, name) = temporary_file(directory)
            .with_context(|| format!("cannot make a temporary file in {}", shown(directory)))?;
        write(&file)?;
        access::copy(&self.file, &file, in_place, warn)?;
        file.sync_all()?;
        let name = name.map_or_else(|| give_name(&file, directory), Ok)?;
        let links = fs::metadata(&self.target).map_or(1, |old| old.nlink());
        name.persist(&self.target)
            .map_err(|failure| failure.error)?;
        if let others @ 1.. = links.saturating_sub(1) {
            warn(format!(
                "its other hard links ({others}) keep the old content"
            ));
        }
        Ok(File::open(directory)?.sync_all()?)
    }

    /// Converts an empty file, which stays empty.
    pub fn keep_empty(&self) -> Result<()> {
        if self.target == self.path {
            return Ok(());
        }
        self.replace(|_| Ok(()))
    }
}

fn temporary_names() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".zrofs-");
    builder
}

/// Where it can, makes a file with no name, of which a kill leaves nothing behind.
fn temporary_file(directory: &Path) -> io::Result<(File, Option<TempPath>)> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    match rustix::fs::open(directory, flags, Mode::RUSR | Mode::WUSR).map(File::from) {
        Ok(file) if proc_link(&file).exists() => Ok((file, None)),
        _ => {
            let (file, name) = temporary_names().tempfile_in(directory)?.into_parts();
            Ok((file, Some(name)))
        }
    }
}

fn proc_link(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn give_name(file: &File, directory: &Path) -> io::Result<TempPath> {
    let link = |name: &Path| {
        rustix::fs::linkat(CWD, proc_link(file), CWD, name, AtFlags::SYMLINK_FOLLOW)
            .map_err(io::Error::from)
    };
    Ok(temporary_names().make_in(directory, link)?.into_temp_path())
}

/// Writes `bytes` to a new file, unless a hole would read the same.
pub fn write_sparse(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    if bytes.iter().all(|&byte| byte == 0) {
        return Ok(());
    }
    file.write_all_at(bytes, offset)
}

/// Runs `work` on each number below `count`, on every core, and gives `sink` the results in order.
/// Each result takes about `result_bytes`.
pub fn in_parallel<T: Send>(
    count: usize,
    result_bytes: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
    mut sink: impl FnMut(usize, T) -> Result<()>,
) -> Result<()> {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let batch = (BATCH_BYTES / result_bytes).max(threads);
    for start in (0..count).step_by(batch) {
        let (next, end) = (AtomicUsize::new(start), count.min(start + batch));
        let take_turns = || -> Vec<_> {
            std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
                .take_while(|&number| number < end)
                .map(|number| (number, work(number)))
                .collect()
        };
        let mut results: Vec<_> = thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(take_turns)).collect();
            workers
                .into_iter()
                .flat_map(|worker| worker.join().expect("a worker panicked"))
                .collect()
        });
        results.sort_unstable_by_key(|&(number, _)| number);
        for (number, result) in results {
            sink(number, result?)?;
        }
    }
    Ok(())
}
