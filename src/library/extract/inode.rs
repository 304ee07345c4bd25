// SPDX-License-Identifier: GPL-2.0

//! What a tree and an archive both need of an inode.

use crate::format::{Error, Inode, Result};
use crate::inodes::{Inodes, Xattr};

use super::report::Report;
use crate::failure;

/// A symlink's target, which the system must take as it is.
pub fn link_target(image: Inodes<'_>, symlink: &Inode) -> Result<Vec<u8>> {
    let mut target = image.read_link(symlink)?;
    // Some writers count the terminator.
    while target.last() == Some(&0) {
        target.pop();
    }
    if target.is_empty() || target.contains(&0) {
        return Err(Error::Corrupt("symlink target holds a NUL"));
    }
    Ok(target)
}

/// Damaged xattrs are reported, and do not cost a file its content.
pub fn xattrs(
    image: Inodes<'_>,
    inode: &Inode,
    report: &Report<'_>,
    path: impl FnOnce() -> Vec<u8>,
) -> Vec<Xattr> {
    image.xattrs(inode).unwrap_or_else(|error| {
        report.lose(
            &path(),
            failure::Error::from(error).during("its xattrs are lost"),
        );
        Vec::new()
    })
}
