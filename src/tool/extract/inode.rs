// SPDX-License-Identifier: GPL-2.0

//! What a tree and an archive both need of an inode.

use zrofs::format::{Error, Inode, Result};
use zrofs::image::{Image, Xattr};

use super::report::Report;

/// A symlink's target, which the system must take as it is.
pub fn link_target(image: &Image, symlink: &Inode) -> Result<Vec<u8>> {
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
    image: &Image,
    inode: &Inode,
    report: &Report,
    path: impl FnOnce() -> Vec<u8>,
) -> Vec<Xattr> {
    image.xattrs(inode).unwrap_or_else(|error| {
        report.lose(
            &path(),
            anyhow::Error::new(error).context("its xattrs are lost"),
        );
        Vec::new()
    })
}
