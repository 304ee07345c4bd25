// SPDX-License-Identifier: GPL-2.0

//! Progress, lost paths, and what had to be left out. Any thread may report.

use std::collections::HashSet;
use std::fmt;
use std::io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use crate::failure::{ensure, Error, ErrorKind, Result};
use crate::observer::{go_on, Notice, Observer, Progress, Task};
use crate::scan::is_promising;

/// What the user, the filesystem or the archive may be unable to keep. It shows as a plural.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Omission {
    /// A file's owner and group.
    Owner,
    /// The set-ID bits of a program whose owner is not kept.
    SetId,
    /// A device node.
    Device,
    /// A socket.
    Socket,
    /// An xattr other than an ACL.
    Xattr,
    /// An ACL.
    Acl,
    /// A file's permissions.
    Mode,
    /// A file's times.
    Time,
}

/// In the order of the enum.
const OMISSIONS: [(Omission, &str); 8] = [
    (Omission::Owner, "owners"),
    (Omission::SetId, "set-ID bits"),
    (Omission::Device, "device nodes"),
    (Omission::Socket, "sockets"),
    (Omission::Xattr, "xattrs"),
    (Omission::Acl, "ACLs"),
    (Omission::Mode, "modes"),
    (Omission::Time, "times"),
];

impl fmt::Display for Omission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(OMISSIONS[*self as usize].1)
    }
}

/// How an extraction that has run to its end went.
#[derive(Debug)]
#[must_use = "some paths may have failed"]
pub struct Outcome {
    /// How many paths are not extracted, or not with all that the image has for them.
    pub failed: u64,
    /// What could not be kept, and how often. That is no failure.
    pub omitted: Vec<(Omission, u64)>,
}

pub(super) struct Report<'a> {
    observer: &'a dyn Observer,
    failed: AtomicU64,
    omitted: [AtomicU64; OMISSIONS.len()],
    /// The first failure that every other path would meet too.
    fatal: OnceLock<Error>,
    /// What paths are given under, where several images are extracted.
    pub folder: Option<PathBuf>,
    /// If they are wanted, the ids of the files that may hold an image.
    pub promising: Option<Mutex<HashSet<u64>>>,
}

impl<'a> Report<'a> {
    pub fn new(observer: &'a dyn Observer) -> Self {
        Self {
            observer,
            failed: AtomicU64::new(0),
            omitted: Default::default(),
            fatal: OnceLock::new(),
            folder: None,
            promising: None,
        }
    }

    pub fn begin(&self, total: u64) -> Progress<'a> {
        Progress::begin(self.observer, Task::Extract, total)
    }

    pub fn advance(&self, bytes: u64) {
        self.observer.advance(bytes);
    }

    /// Names a path that is not extracted, or not with all that the image has for it.
    pub fn lose(&self, path: &[u8], error: impl Into<Error>) {
        let error = error.into().at_bytes(&self.shown(path));
        match error.kind() {
            ErrorKind::Io(it)
                if matches!(it.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem) =>
            {
                self.fatal
                    .get_or_init(|| error.during("the extraction stops here"));
            }
            // The cause is told once, at the end.
            ErrorKind::Cancelled => {}
            _ => {
                self.failed.fetch_add(1, Relaxed);
                self.observer.notice(Notice::Failed(&error));
            }
        }
    }

    fn shown(&self, path: &[u8]) -> Vec<u8> {
        match (&self.folder, path.strip_prefix(b".")) {
            (Some(folder), Some(rest)) => [folder.as_os_str().as_encoded_bytes(), rest].concat(),
            _ => path.into(),
        }
    }

    /// Names a path that is extracted.
    pub fn keep(&self, path: impl FnOnce() -> Vec<u8>) {
        if self.observer.wants_paths() {
            self.observer.notice(Notice::Done(&self.shown(&path())));
        }
    }

    /// Looks at the bytes at `offset` of the file `id` while they are at hand, which spares a search
    /// for nested images the decoding of all other files.
    pub fn inspect(&self, id: u64, bytes: &[u8], offset: u64) {
        if let Some(promising) = self
            .promising
            .as_ref()
            .filter(|_| is_promising(bytes, offset))
        {
            promising.lock().expect("a writer panicked").insert(id);
        }
    }

    pub fn omit(&self, what: Omission) {
        self.omitted[what as usize].fetch_add(1, Relaxed);
    }

    /// Fails once there is no point in going on.
    pub fn go_on(&self) -> Result {
        ensure!(self.fatal.get().is_none(), ErrorKind::Cancelled);
        go_on(self.observer)
    }

    pub fn finish(self, written: Result) -> Result<Outcome> {
        self.fatal.into_inner().map_or(written, Err)?;
        let counts = OMISSIONS.into_iter().zip(self.omitted);
        let omitted = counts.map(|((what, _), count)| (what, count.into_inner()));
        Ok(Outcome {
            failed: self.failed.into_inner(),
            omitted: omitted.filter(|&(_, count)| count != 0).collect(),
        })
    }
}
