// SPDX-License-Identifier: GPL-2.0

//! Who sees which xattrs.

use kernel::prelude::*;

use super::mount::shows_acls;
use super::report::Report;
use super::{Inode, Mount};
use crate::format::Flow;
use crate::sys::vfs::NameList;
use crate::sys::{errno, task};

/// Whether `getxattr` could answer this caller for `name`.
fn is_listed(mount: &Mount, name: &[u8]) -> bool {
    match name {
        b"system.posix_acl_access" | b"system.posix_acl_default" => {
            shows_acls(&mount.volume.summary, &mount.options)
        }
        _ if name.starts_with(b"user.") => !mount.options.hide_user_xattrs,
        _ if name.starts_with(b"trusted.") => task::is_administrator(),
        _ => name.starts_with(b"security."),
    }
}

pub(super) fn list(inode: &Inode, names: &mut NameList<'_>) -> Result {
    let mount = inode.superblock();
    let mut pushed = Ok(());
    let mut sink = |name: &[u8]| {
        if is_listed(mount, name) {
            pushed = names.push(name);
        }
        Ok(if pushed.is_ok() {
            Flow::Continue
        } else {
            Flow::Stop
        })
    };
    mount
        .volume
        .list_xattrs(&mount.image().tree(), &inode.disk, &mut sink)
        .report(inode)?;
    pushed
}

/// The VFS has already checked the caller's right to `trusted.*`.
pub(super) fn get(inode: &Inode, name: &[u8], value: &mut [u8]) -> Result<Option<usize>> {
    let mount = inode.superblock();
    if mount.options.hide_user_xattrs && name.starts_with(b"user.") {
        return Err(errno::not_supported());
    }
    mount
        .volume
        .get_xattr(&mount.image().tree(), &inode.disk, name, value)
        .report(inode)
}
