// SPDX-License-Identifier: GPL-2.0

//! Progress, lost paths, and what had to be left out. Any thread may report.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use indicatif::ProgressBar;

use super::interrupt;
use crate::output::{progress, Escaped};
use crate::status::Failures;

/// What the user, the filesystem or the archive may be unable to keep.
#[derive(Clone, Copy)]
pub enum Omission {
    Owner,
    SetId,
    Device,
    Socket,
    Xattr,
    Acl,
    Mode,
    Time,
}

const OMISSIONS: [&str; 8] = [
    "owners",
    "set-ID bits",
    "device nodes",
    "sockets",
    "xattrs",
    "ACLs",
    "modes",
    "times",
];

#[derive(Default)]
pub struct Report {
    bar: OnceLock<ProgressBar>,
    failures: Mutex<Failures>,
    omitted: [AtomicU64; OMISSIONS.len()],
    /// A failure that every other path would meet too, and the first that did.
    fatal: OnceLock<(io::Error, Vec<u8>)>,
}

impl Report {
    /// Shows a bar for `total` bytes.
    pub fn start(&self, total: u64) {
        self.bar.get_or_init(|| progress(total));
    }

    pub fn advance(&self, bytes: u64) {
        if let Some(bar) = self.bar.get() {
            bar.inc(bytes);
        }
    }

    /// Names a path that is not extracted, or not with all that the image has for it.
    pub fn lose(&self, path: &[u8], error: impl Into<anyhow::Error>) {
        use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        let error = error.into();
        match error.downcast_ref::<io::Error>().map(io::Error::kind) {
            Some(StorageFull | QuotaExceeded | ReadOnlyFilesystem) => {
                let error = error.downcast().expect("it has a kind");
                self.fatal.get_or_init(|| (error, path.to_vec()));
            }
            // The cause is told once, at the end.
            Some(ErrorKind::Interrupted) => {}
            _ => {
                let print =
                    || (self.failures.lock().expect("a writer panicked")).report(path, error);
                match self.bar.get() {
                    Some(bar) => bar.suspend(print),
                    None => print(),
                }
            }
        }
    }

    pub fn omit(&self, what: Omission) {
        self.omitted[what as usize].fetch_add(1, Relaxed);
    }

    /// Fails once there is no point in going on.
    pub fn go_on(&self) -> io::Result<()> {
        match self.fatal.get().is_some() || interrupt::is_interrupted() {
            true => Err(ErrorKind::Interrupted.into()),
            false => Ok(()),
        }
    }

    /// Says what was left out, and gives the result of the whole command.
    pub fn finish(self, outcome: anyhow::Result<()>) -> anyhow::Result<()> {
        drop(self.bar);
        if let Some((error, path)) = self.fatal.into_inner() {
            let text = format!("{}: the extraction stops here", Escaped(&path));
            return Err(anyhow::Error::new(error).context(text));
        }
        outcome?;
        let counts = self.omitted.map(AtomicU64::into_inner);
        let omitted: Vec<_> = (OMISSIONS.iter().zip(counts))
            .filter(|&(_, count)| count != 0)
            .map(|(what, count)| format!("{what} ({count})"))
            .collect();
        if !omitted.is_empty() {
            let remedy = match counts[Omission::Socket as usize] {
                0 => "that takes root and a filesystem that has them, or --tar",
                _ => "an archive cannot hold them",
            };
            eprintln!("zrofs: left out: {}; {remedy}", omitted.join(", "));
        }
        (self.failures.into_inner().expect("a writer panicked")).finish()
    }
}
