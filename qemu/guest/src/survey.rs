// SPDX-License-Identifier: GPL-2.0

//! Walks and reads a mount that may be damaged.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{ensure, Context, Result};
use memchr::memmem;
use rustix::fs::{seek, SeekFrom};
use rustix::io::Errno;
use rustix::param::page_size;

use crate::system::{self, KernelLog, Mapping, Mount};
use crate::{listing, verify};

/// What freed pages are filled with. A read that gives it has shown old memory.
const STALE: &[u8; 16] = b"<a stale page/>\n";
const STEP: usize = 64 << 10;

/// Leaves [`STALE`] in the pages that the kernel will hand out next.
pub fn dirty_free_pages() -> io::Result<()> {
    let path = std::env::temp_dir().join("stale");
    fs::write(&path, STALE.repeat((256 << 10) / STALE.len()))?;
    fs::remove_file(path)
}

fn is_stale(bytes: &[u8]) -> bool {
    static FINDER: LazyLock<memmem::Finder> = LazyLock::new(|| memmem::Finder::new(STALE));
    FINDER.find(bytes).is_some()
}

/// A damaged image may claim any number of names and bytes, so a survey has a budget.
pub struct Survey {
    names_left: usize,
    steps_per_file: u64,
    buffer: Vec<u8>,
    /// The calls that failed.
    pub errors: Vec<io::Error>,
}

impl Survey {
    pub fn of(root: &Path, names: usize, bytes_per_file: u64) -> Result<Self> {
        let mut survey = Self {
            names_left: names,
            steps_per_file: bytes_per_file / STEP as u64,
            buffer: vec![0; STEP],
            errors: Vec::new(),
        };
        survey.visit(root)?;
        let exhausted = |error: &io::Error| error.kind() == io::ErrorKind::OutOfMemory;
        ensure!(
            !survey.errors.iter().any(exhausted),
            "the image used up the memory"
        );
        let is_lost = |error: &io::Error| {
            matches!(
                Errno::from_io_error(error),
                Some(Errno::NOTCONN | Errno::CONNABORTED)
            )
        };
        ensure!(
            !survey.errors.iter().any(is_lost),
            "the FUSE server has died"
        );
        Ok(survey)
    }

    fn note<T>(&mut self, result: io::Result<T>) -> Option<T> {
        result.map_err(|error| self.errors.push(error)).ok()
    }

    fn visit(&mut self, path: &Path) -> Result<()> {
        let Some(stat) = self.note(fs::symlink_metadata(path)) else {
            return Ok(());
        };
        self.note(system::xattrs(path));
        if stat.is_symlink() {
            self.note(fs::read_link(path));
        } else if stat.is_file() {
            self.read(path, stat.len())
                .with_context(|| format!("{path:?}"))?;
        } else if stat.is_dir() {
            for entry in self.note(fs::read_dir(path)).into_iter().flatten() {
                let Some(entry) = self.note(entry).filter(|_| self.names_left > 0) else {
                    break;
                };
                self.names_left -= 1;
                self.visit(&entry.path())?;
            }
        }
        Ok(())
    }

    fn read(&mut self, path: &Path, size: u64) -> Result<()> {
        let Some(file) = self.note(File::open(path)).filter(|_| size > 0) else {
            return Ok(());
        };
        let page = page_size();
        let last_page = (size - 1) / page as u64 * page as u64;
        let starts = (0..size).step_by(STEP).take(self.steps_per_file as usize);
        for offset in starts.chain([size / 2]) {
            let read = file.read_at(&mut self.buffer, offset);
            let len = self.note(read).unwrap_or(0);
            ensure!(!is_stale(&self.buffer[..len]), "old memory near {offset}");
            // A read stops short before a bad page, and only the next one fails.
            if len > 0 && len < STEP {
                self.note(file.read_at(&mut [0], offset + len as u64));
            }
        }
        if let Some(mapping) = self.note(Mapping::shared(&file, last_page, page)) {
            if self.note(mapping.populate()).is_some() {
                let (data, rest) = mapping.bytes().split_at((size - last_page) as usize);
                ensure!(!is_stale(data), "old memory in the last page");
                ensure!(
                    rest.iter().all(|&byte| byte == 0),
                    "the last page does not end in zeros"
                );
            }
        }
        self.note(seek(&file, SeekFrom::Hole(0)).map_err(io::Error::from));
        Ok(())
    }
}

/// An empty `cause` asks only that nothing worse than an error happens.
pub fn expect_refusal(description: &str, cause: &str, intact: &str) -> Result<()> {
    let intact = listing::read(intact)?;
    let log = KernelLog::open()?;
    dirty_free_pages()?;
    let mount = match Mount::new(description) {
        Ok(mount) => mount,
        Err(refusal) => {
            ensure!(
                refusal.is(Errno::INVAL) && refusal.log.contains(cause),
                "not EINVAL and {cause:?}: {refusal}"
            );
            ensure!(intact.is_empty(), "some files are intact, yet {refusal}");
            return Ok(());
        }
    };
    let errors = Survey::of(&mount.0, 5000, 16 << 20)?.errors;
    if !cause.is_empty() {
        let expected = [Errno::IO, Errno::UCLEAN, Errno::OPNOTSUPP].map(Some);
        let failed = errors
            .iter()
            .any(|error| expected.contains(&Errno::from_io_error(error)));
        ensure!(
            failed,
            "no call gave EIO, EUCLEAN or EOPNOTSUPP: {errors:?}"
        );
        let logged = log.news();
        let names_it = |line: &str| line.contains("zrofs (") && line.contains(cause);
        ensure!(
            logged.lines().any(names_it),
            "the log lacks {cause:?}:\n{logged}"
        );
    }
    verify::files(&mount.0, &intact)?;
    mount.unmount().context("umount")
}
