// SPDX-License-Identifier: GPL-2.0

//! How a caller follows long work, and stops it.

use crate::failure::{ensure, Error, ErrorKind, Result};
use crate::format::Foreign;
use crate::scan::{Found, Remark};

/// Is told of progress, and of what the work meets on its way. Any thread may call it.
///
/// Each method does nothing unless it is implemented, and `()` is the observer that implements none.
pub trait Observer: Sync {
    /// A task of about `total` bytes starts.
    fn begin(&self, _task: Task, _total: u64) {}

    /// This many more of those bytes are done.
    fn advance(&self, _bytes: u64) {}

    /// The task is over, however it went.
    fn end(&self) {}

    /// Something is worth telling, and the work goes on.
    fn notice(&self, _notice: Notice<'_>) {}

    /// Whether it wants [`Notice::Done`], which takes time to give.
    fn wants_paths(&self) -> bool {
        false
    }

    /// Is asked often. Once it says yes, the work removes its unfinished files and fails with
    /// [`ErrorKind::Cancelled`].
    fn is_cancelled(&self) -> bool {
        false
    }
}

impl Observer for () {}

/// Work that may take long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// Searching a file for images.
    Scan,
    /// Decoding all of an image.
    Check,
    /// Writing what is extracted. It begins once the target directory exists, before any file is
    /// made.
    Extract,
    /// Converting a file.
    Convert,
}

/// What the work meets on its way.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// A scan has passed over something that looked like an image.
    Passed(&'a Remark),
    /// The file holds no image that can be read, and is of this kind.
    Foreign(Foreign),
    /// The disk of a disk image holds no filesystem that can be read, so the disk image is opened.
    BareDisk,
    /// This image is opened, from inside the file.
    Chosen(&'a Found),
    /// The file holds this image too, which zrofs does not read.
    Unread(&'a Found),
    /// This image is opened although it may be wrong, for the given reason.
    Unverified(&'a str),
    /// One path has been extracted or checked.
    Done(&'a [u8]),
    /// One path has failed.
    Failed(&'a Error),
    /// Something is amiss, but nothing has failed. The text is safe to print.
    Warning(&'a str),
}

/// Fails if `observer` has asked to stop.
pub(crate) fn go_on(observer: &dyn Observer) -> Result {
    ensure!(!observer.is_cancelled(), ErrorKind::Cancelled);
    Ok(())
}

/// A task that has begun. It ends when this is dropped.
pub(crate) struct Progress<'a>(&'a dyn Observer);

impl<'a> Progress<'a> {
    pub fn begin(observer: &'a dyn Observer, task: Task, total: u64) -> Self {
        observer.begin(task, total);
        Self(observer)
    }

    /// Counts `bytes` as done, and fails if the observer has asked to stop.
    pub fn advance(&self, bytes: u64) -> Result {
        self.0.advance(bytes);
        go_on(self.0)
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        self.0.end();
    }
}
