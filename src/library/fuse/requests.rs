// SPDX-License-Identifier: GPL-2.0

//! From each request of the kernel to its reply.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;

use fuser::{
    AccessFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyXattr, Request,
};

use super::content::Content;
use super::report::{in_inode, Answer, Failure, Reporter};
use super::settings::Settings;
use super::tree::{Tree, FOREVER};
use super::xattrs;
use crate::format::Kind;
use crate::image::ImageReader;

/// It bounds the size of every request, reads included.
const LARGEST_REQUEST: u32 = 1 << 20;

/// How many requests for readahead may be under way. Past three quarters, the kernel drops them.
const BACKGROUND_REQUESTS: u16 = 128;

const SEEK_HOLE: i32 = 4;

/// The type and the number of an ioctl. Its other bits differ between architectures.
const IOCTL_NAME: u32 = 0xffff;
const GET_FLAGS: u32 = 0x6601;
const GET_LABEL: u32 = 0x9431;

pub struct Requests {
    pub image: ImageReader,
    pub settings: Settings,
    pub tree: Tree,
    pub content: Content,
    pub reporter: Reporter,
    pub is_active: Arc<AtomicBool>,
    /// What the kernel can do.
    pub offered: InitFlags,
}

impl Requests {
    fn answer<T>(&self, work: impl FnOnce() -> Answer<T>) -> Result<T, Errno> {
        self.note_activity();
        work().map_err(|failure| self.reporter.errno(self.explain(failure)))
    }

    fn answer_read<T>(&self, work: impl FnOnce() -> Answer<T>) -> Result<T, Errno> {
        self.note_activity();
        work().map_err(|failure| self.reporter.errno_of_read(self.explain(failure)))
    }

    fn note_activity(&self) {
        // A store from each thread would pass the cache line around.
        if !self.is_active.load(Relaxed) {
            self.is_active.store(true, Relaxed);
        }
    }

    fn explain(&self, failure: Failure) -> Failure {
        let image = self.image.inodes();
        match failure {
            Failure::Image(number, cause) => {
                Failure::Image(number, image.volume.explain(image.source, cause))
            }
            plain => plain,
        }
    }

    /// `ENOSYS` tells a kernel that has `support` never to ask again, and to keep its caches.
    fn open_as(&self, support: InitFlags, flags: FopenFlags, reply: ReplyOpen) {
        match self.offered.contains(support) {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), flags | FopenFlags::FOPEN_KEEP_CACHE),
        }
    }
}

/// A `room` of 0 asks only for the length.
fn send_xattr(answer: Result<Vec<u8>, Errno>, room: u32, reply: ReplyXattr) {
    match answer {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(errno) => reply.error(errno),
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS;
        let has_acls = self.settings.acls && self.image.inodes().volume.summary.acls;
        wanted.set(
            InitFlags::FUSE_POSIX_ACL,
            has_acls && self.settings.checks_permissions,
        );
        self.offered = config.capabilities();
        // All three are within what `fuser` takes, and it works without them.
        let _ = config.add_capabilities(wanted & self.offered);
        let _ = config.set_max_write(LARGEST_REQUEST);
        let _ = config.set_max_background(BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.answer(|| self.tree.lookup(parent, name.as_bytes())) {
            Ok((shown, life)) => reply.entry_with_ttls(&life, &FOREVER, &shown, Generation(0)),
            Err(errno) => reply.error(errno),
        }
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.tree.nodes().forget(node.0, lookups);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.answer(|| self.tree.inode(node)) {
            Ok(inode) => reply.attr(&FOREVER, &self.tree.shown(&inode.attributes)),
            Err(errno) => reply.error(errno),
        }
    }

    /// It is asked only on a mount whose permissions the kernel does not check.
    fn access(&self, _: &Request, node: INodeNo, wanted: AccessFlags, reply: ReplyEmpty) {
        let runs = |kind, permissions: u16| kind == Kind::Directory || permissions & 0o111 != 0;
        match self
            .answer(|| self.tree.inode(node))
            .map(|it| it.attributes)
        {
            Ok(it) if wanted.contains(AccessFlags::X_OK) && !runs(it.kind, it.permissions) => {
                reply.error(Errno::EACCES);
            }
            Ok(_) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let read =
            || (self.image.inodes().read_link(&self.tree.inode(node)?)).map_err(in_inode(node.0));
        match self.answer_read(read) {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.open_as(InitFlags::FUSE_NO_OPEN_SUPPORT, FopenFlags::empty(), reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.open_as(
            InitFlags::FUSE_NO_OPENDIR_SUPPORT,
            FopenFlags::FOPEN_CACHE_DIR,
            reply,
        );
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let read =
            || (self.content.read(self.tree.id_of(node)?, offset, len)).map_err(in_inode(node.0));
        match self.answer_read(read) {
            Ok(parts) => reply.data_vectored(&Vec::from_iter(parts.slices().map(IoSlice::new))),
            Err(errno) => reply.error(errno),
        }
    }

    /// The kernel asks only for `SEEK_HOLE` and `SEEK_DATA`.
    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let seek = || {
            let (id, offset) = (
                self.tree.id_of(node)?,
                offset.try_into().or(Err(Errno::ENXIO))?,
            );
            let found = self.content.seek(id, offset, whence == SEEK_HOLE);
            Ok(found.map_err(in_inode(node.0))?.ok_or(Errno::ENXIO)?)
        };
        match self.answer(seek) {
            Ok(offset) => reply.offset(offset as i64),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        position: u64,
        mut reply: ReplyDirectory,
    ) {
        let list = || {
            self.tree.list(node, position, false, |it| {
                reply.add(it.attributes.ino, it.next, it.attributes.kind, it.name)
            })
        };
        match self.answer(list) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        position: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let list = || {
            self.tree.list(node, position, true, |it| {
                let shown = &it.attributes;
                reply.add(shown.ino, it.next, it.name, &FOREVER, shown, Generation(0))
            })
        };
        match self.answer(list) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let it = &self.image.inodes().volume.summary;
        reply.statfs(
            it.blocks,
            it.free_blocks,
            it.available_blocks,
            it.inodes,
            it.free_inodes,
            it.block_size,
            it.name_max,
            it.block_size,
        );
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let image = self.image.inodes();
        if !image.volume.summary.xattrs {
            // The kernel says `EOPNOTSUPP`, and does not ask again.
            return reply.error(Errno::ENOSYS);
        }
        let get = || {
            xattrs::get(
                image,
                &self.settings,
                &self.tree.inode(node)?,
                name.as_bytes(),
            )
        };
        send_xattr(self.answer(get), room, reply);
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let (image, is_root) = (self.image.inodes(), request.uid() == Some(0));
        let list = || xattrs::list(image, &self.settings, &self.tree.inode(node)?, is_root);
        send_xattr(self.answer(list), room, reply);
    }

    fn ioctl(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        _: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        let ask = || match command & IOCTL_NAME {
            GET_FLAGS => Ok((self
                .tree
                .inode(node)?
                .attributes
                .flags
                .ok_or(Errno::ENOTTY)?)
            .to_ne_bytes()
            .to_vec()),
            GET_LABEL => Ok(self.image.inodes().volume.summary.label.to_vec()),
            _ => Err(Errno::ENOTTY.into()),
        };
        match self.answer(ask) {
            Ok(mut bytes) => {
                bytes.resize(room as usize, 0);
                reply.ioctl(0, &bytes);
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.error(Errno::EINVAL);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.error(Errno::EINVAL);
    }
}
