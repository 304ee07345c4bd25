// SPDX-License-Identifier: GPL-2.0

//! Inodes and directories.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kernel::prelude::*;

use super::options::Options;
use super::report::Report;
use super::{content, Inode, InodeRef, Mount, SuperBlock};
use crate::format::{self, limits, Attributes, DirEntry, Flow, Kind};
use crate::sys::errno;
use crate::sys::vfs::{Content, DirEmitter, InodeParams, NewInode};

const NO_PARENT: u64 = u64::MAX;

/// What a cached inode carries.
pub(crate) struct Node {
    pub(super) disk: format::Inode,
    /// For a directory, the id of the one that it was first found in.
    parent: AtomicU64,
}

impl Node {
    pub(super) fn known_parent(&self) -> Option<u64> {
        Some(self.parent.load(Relaxed)).filter(|&id| id != NO_PARENT)
    }
}

fn params(attributes: &Attributes, options: &Options, content: Content) -> InodeParams {
    let times = [attributes.atime, attributes.mtime, attributes.ctime];
    InodeParams {
        mode: ((attributes.kind as u16) << 12) | (attributes.permissions & 0o7777),
        uid: options.uid.unwrap_or(attributes.uid),
        gid: options.gid.unwrap_or(attributes.gid),
        links: attributes.links,
        size: attributes.size,
        sectors: attributes.sectors,
        times: times.map(|time| (time.seconds, time.nanoseconds)),
        device: attributes.device,
        compressed: attributes.compressed,
        may_have_acls: attributes.has_xattrs,
        content,
    }
}

/// The inode `id`. `fail` decides what becomes of a failure to read it.
pub(super) fn get(
    superblock: &SuperBlock,
    id: u64,
    fail: impl FnOnce(format::Error) -> Error,
) -> Result<InodeRef> {
    superblock.inode(id, |new| {
        let disk = superblock.volume.inode(&superblock.image().tree(), id);
        set_up(superblock, new, disk).map_err(fail)
    })
}

// Its own frame, which is not on the stack while the inode is read.
#[inline(never)]
fn set_up(
    superblock: &SuperBlock,
    new: NewInode<'_, Mount>,
    disk: format::Result<format::Inode>,
) -> format::Result {
    let disk = disk?;
    let content = content::choose(superblock, &disk)?;
    let params = params(&disk.attributes, &superblock.options, content);
    let parent = AtomicU64::new(NO_PARENT);
    new.set_up(params, Node { disk, parent });
    Ok(())
}

pub(super) fn root(superblock: &SuperBlock) -> Result<InodeRef> {
    let id = superblock.volume.summary.root;
    let root = get(superblock, id, |cause| {
        superblock.report_on(format_args!("the root"), cause)
    })?;
    // The image may have changed since the mount looked at it.
    match root.disk.attributes.kind {
        Kind::Directory => Ok(root),
        _ => Err(errno::corrupted()),
    }
}

/// Reports an inode that cannot be read, under the number that its directory gives it.
#[cold]
#[inline(never)]
fn report_entry(directory: &Inode, id: u64, cause: format::Error) -> Error {
    let mount = directory.superblock();
    let mut number = None;
    let mut find = |entry: &DirEntry<'_>| {
        number = (entry.id == id).then_some(entry.number);
        Ok(number.map_or(Flow::Continue, |_| Flow::Stop))
    };
    if cause != format::Error::NoMemory {
        // If this fails too, the first cause is still the one to report.
        let _ = (mount.volume).read_dir(&mount.image().tree(), &directory.disk, 0, &mut find);
    }
    let parent = directory.disk.attributes.number;
    match number {
        Some(number) => mount.report(number, cause),
        None => mount.report_on(format_args!("an entry of inode {parent}"), cause),
    }
}

pub(super) fn lookup(directory: &Inode, name: &[u8]) -> Result<Option<InodeRef>> {
    let mount = directory.superblock();
    if name.len() > limits::NAME.min(mount.volume.summary.name_max as usize) {
        return Err(errno::name_too_long());
    }
    let Some(id) = mount
        .volume
        .lookup(&mount.image().tree(), &directory.disk, name)
        .report(directory)?
    else {
        return Ok(None);
    };
    let inode = get(mount, id, |cause| report_entry(directory, id, cause))?;
    if inode.disk.attributes.kind == Kind::Directory {
        // Left alone, the dcache would move the directory back and forth between its parents.
        let parent = directory.disk.id;
        let first = inode
            .parent
            .compare_exchange(NO_PARENT, parent, Relaxed, Relaxed);
        if id == mount.volume.summary.root || first.is_err_and(|first| first != parent) {
            return Err(format::Error::Corrupt(
                "directory has two parents, or contains itself",
            ))
            .report(&inode);
        }
    }
    Ok(Some(inode))
}

pub(super) fn read_dir(directory: &Inode, emitter: &mut DirEmitter) -> Result {
    let mount = directory.superblock();
    let position = emitter.position();
    let mut emit = |entry: &DirEntry<'_>| {
        let d_type = entry.kind.map_or(0, |kind| kind as u8);
        Ok(
            match emitter.emit(entry.name, entry.number, d_type, entry.next) {
                true => Flow::Continue,
                false => Flow::Stop,
            },
        )
    };
    let listed = mount
        .volume
        .read_dir(&mount.image().tree(), &directory.disk, position, &mut emit);
    listed.report(directory)
}
