// SPDX-License-Identifier: GPL-2.0

//! Turning a failure into an errno and one message.

use core::fmt;

use kernel::prelude::*;

use super::{Inode, Mount};
use crate::format::{self, Error as Cause};
use crate::read::Counter;
use crate::sys::errno;

impl Mount {
    /// Logs a failure that was met while working on the inode with this number.
    #[cold]
    pub(super) fn report(&self, number: u64, cause: Cause) -> Error {
        self.report_on(format_args!("inode {number}"), cause)
    }

    /// Logs a failure that was met while working on `subject`.
    #[cold]
    pub(super) fn report_on(&self, subject: fmt::Arguments<'_>, cause: Cause) -> Error {
        let cause = self.volume.explain(&self.image().tree(), cause);
        let error = match cause {
            // These say nothing about the image or its device.
            Cause::NoMemory => return ENOMEM,
            Cause::System(error) if error == EINTR => return EINTR,

            Cause::System(_) | Cause::Truncated | Cause::CutShort { .. } => EIO,
            Cause::Foreign
            | Cause::Empty
            | Cause::OtherFormat(_)
            | Cause::Corrupt(_)
            | Cause::Options(_) => errno::corrupted(),
            Cause::Unsupported(_) | Cause::Unknown(..) | Cause::Limit(_) => errno::not_supported(),
        };
        self.image().count(Counter::Errors, 1);
        self.messages
            .error(&self.name, format_args!("{subject}: {cause}"));
        error
    }
}

/// Reports a failure against the inode that was being worked on.
pub(super) trait Report<T> {
    fn report(self, inode: &Inode) -> Result<T>;
}

impl<T> Report<T> for format::Result<T> {
    #[inline]
    fn report(self, inode: &Inode) -> Result<T> {
        self.map_err(|cause| {
            inode
                .superblock()
                .report(inode.disk.attributes.number, cause)
        })
    }
}
