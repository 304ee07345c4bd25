// SPDX-License-Identifier: GPL-2.0

//! File handles: an inode's id, and a check word that ties it to this image.
//!
//! An id is mostly an offset, and bytes at a made-up offset may well parse as an inode. The check
//! word turns away such handles, and those of an image that has been replaced. It is no secret.

use kernel::prelude::*;

use super::report::Report;
use super::{inode, Inode, InodeRef, SuperBlock};
use crate::format::{self, uuid, Kind};
use crate::sys::errno;
use crate::sys::vfs::Handle;

pub(super) fn handle(superblock: &SuperBlock, id: u64) -> Handle {
    // The id comes first, so that the bytes after it carry a change in it to every bit.
    let digest = uuid::derive(&[&id.to_le_bytes(), &superblock.volume.summary.uuid]);
    let check = digest.iter().fold(0, |check: u32, &byte| {
        check.rotate_left(8) ^ u32::from(byte)
    });
    [id as u32, (id >> 32) as u32, check]
}

pub(super) fn resolve(superblock: &SuperBlock, given: Handle) -> Result<InodeRef> {
    let [low, high, _] = given;
    let id = (u64::from(high) << 32) | u64::from(low);
    if handle(superblock, id) != given {
        return Err(errno::stale());
    }
    inode::get(superblock, id, |cause| match cause.is_permanent() {
        true => errno::stale(),
        false => superblock.report_on(format_args!("a file handle"), cause),
    })
}

pub(super) fn parent(directory: &Inode) -> Result<InodeRef> {
    let mount = directory.superblock();
    let id = match directory.known_parent() {
        Some(id) => id,
        None => mount
            .volume
            .parent(&mount.image().tree(), &directory.disk)
            .report(directory)?,
    };
    let parent = inode::get(mount, id, |cause| {
        let child = directory.disk.attributes.number;
        mount.report_on(format_args!("the parent of inode {child}"), cause)
    })?;
    let is_own = id == directory.disk.id && id != mount.volume.summary.root;
    if is_own || parent.disk.attributes.kind != Kind::Directory {
        return Err(format::Error::Corrupt("directory has no valid parent")).report(directory);
    }
    Ok(parent)
}
