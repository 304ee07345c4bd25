// SPDX-License-Identifier: GPL-2.0

//! Owners, xattrs, modes and times, in that order: a change of owner clears set-ID bits and
//! capabilities, and an ACL changes the mode. What cannot be kept is counted, and is no failure.

use std::os::fd::BorrowedFd;

use crate::format::{Attributes, Kind, Timestamp};
use crate::inodes::Xattr;
use rustix::fs::{self as sys, AtFlags, FileType, Gid, Mode, OFlags, Uid, XattrFlags};
use rustix::fs::{Timespec, Timestamps};
use rustix::io::{Errno, Result};

use super::report::{Omission, Report};
use crate::unfinished::proc_link;

const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;

fn is_acl(xattr: &Xattr) -> bool {
    xattr.name.starts_with(b"system.posix_acl_")
}

/// What gets the attributes.
#[derive(Clone, Copy)]
pub enum Recipient<'a> {
    /// A regular file or a directory.
    Open(BorrowedFd<'a>),
    /// A name in a directory, for what must not be opened. It was made with its permissions.
    Named(BorrowedFd<'a>, &'a [u8]),
}

impl Recipient<'_> {
    fn set_owner(self, uid: u32, gid: u32) -> Result<()> {
        // To `chown`, that number means no change.
        if uid == u32::MAX || gid == u32::MAX {
            return Err(Errno::INVAL);
        }
        let (uid, gid) = (Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid)));
        match self {
            Self::Open(file) => sys::fchown(file, uid, gid),
            Self::Named(parent, name) => {
                sys::chownat(parent, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    fn set_xattr(self, Xattr { name, value }: &Xattr) -> Result<()> {
        match self {
            Self::Open(file) => sys::fsetxattr(file, &name[..], value, XattrFlags::empty()),
            Self::Named(parent, entry) => {
                let path = [proc_link(parent).as_bytes(), b"/", entry].concat();
                sys::lsetxattr(path, &name[..], value, XattrFlags::empty())
            }
        }
    }

    fn set_mode(self, permissions: u16) -> Result<()> {
        let mode = Mode::from_raw_mode(permissions.into());
        let (parent, name) = match self {
            Self::Open(file) => return sys::fchmod(file, mode),
            Self::Named(parent, name) => (parent, name),
        };
        // `fchmodat` would follow a symlink that somebody has put in the node's place.
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let node = sys::openat(parent, name, flags, Mode::empty())?;
        match sys::fstat(&node)?.st_mode {
            found if Mode::from_raw_mode(found) == mode => Ok(()),
            found if FileType::from_raw_mode(found) == FileType::Symlink => Err(Errno::LOOP),
            _ => sys::chmod(proc_link(&node), mode),
        }
    }

    fn set_times(self, attributes: &Attributes) -> Result<()> {
        let time = |time: Timestamp| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanoseconds.into(),
        };
        let times = Timestamps {
            last_access: time(attributes.atime),
            last_modification: time(attributes.mtime),
        };
        match self {
            Self::Open(file) => sys::futimens(file, &times),
            Self::Named(parent, name) => {
                sys::utimensat(parent, name, &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    /// `present_owner` is who owns it now, if that is known.
    pub fn apply(
        self,
        attributes: &Attributes,
        xattrs: &[Xattr],
        present_owner: Option<(u32, u32)>,
        report: &Report<'_>,
    ) {
        let mut permissions = attributes.permissions;
        let (uid, gid) = (attributes.uid, attributes.gid);
        if present_owner != Some((uid, gid)) && self.set_owner(uid, gid).is_err() {
            report.omit(Omission::Owner);
            // The program would run as whoever extracted it, which the image never said.
            if attributes.kind == Kind::File && permissions & (SET_UID | SET_GID) != 0 {
                permissions &= !(SET_UID | SET_GID);
                report.omit(Omission::SetId);
            }
        }
        // An ACL may take away the permission to write the others.
        for (acls, omission) in [(false, Omission::Xattr), (true, Omission::Acl)] {
            for xattr in xattrs.iter().filter(|xattr| is_acl(xattr) == acls) {
                if self.set_xattr(xattr).is_err() {
                    report.omit(omission);
                }
            }
        }
        if attributes.kind != Kind::Symlink && self.set_mode(permissions).is_err() {
            report.omit(Omission::Mode);
        }
        if self.set_times(attributes).is_err() {
            report.omit(Omission::Time);
        }
    }
}
