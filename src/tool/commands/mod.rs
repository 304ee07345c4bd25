// SPDX-License-Identifier: GPL-2.0

//! The subcommands that read an image, one a file, and `generate` with the man page's prose.

pub mod cat;
pub mod check;
mod facts;
pub mod generate;
pub mod info;
pub mod ls;
pub mod map;
pub mod mount;
pub mod scan;

use zrofs::format::{Inode, Kind};

/// The bytes of content that reading `inode` gives.
fn content_size(inode: &Inode) -> u64 {
    match inode.attributes.kind {
        Kind::File | Kind::Symlink => inode.attributes.size,
        _ => 0,
    }
}

/// Refuses anything but a regular file or a symlink.
fn require_content(inode: &Inode) -> std::io::Result<()> {
    match inode.attributes.kind {
        Kind::File | Kind::Symlink => Ok(()),
        _ => Err(std::io::Error::other("not a regular file")),
    }
}
