// SPDX-License-Identifier: GPL-2.0

//! Lookups, attributes and listings.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Errno, FileAttr, FileType, INodeNo};

use super::nodes::{Nodes, Parent, ROOT};
use super::recent::Recent;
use super::report::{in_inode, Answer, Failure};
use super::settings::Settings;
use crate::failure::Result;
use crate::format::{limits, Attributes, DirEntry, Error, Flow, Inode, Kind, Timestamp};
use crate::image::ImageReader;

/// How long the kernel may keep an answer. It caps this at the longest time that it can count.
pub const FOREVER: Duration = Duration::from_secs(u32::MAX as u64);

/// `.` and `..` take the first positions of a listing.
const DOTS: u64 = 2;

/// A size that the kernel takes for invalid. It then lists the name, and keeps no inode for it.
const NOT_TO_KEEP: u64 = u64::MAX;

const TWO_PARENTS: Error = Error::Corrupt("directory has two parents, or contains itself");

/// One name of a listing.
pub struct Listed<'a> {
    pub name: &'a OsStr,
    /// Where the listing goes on.
    pub next: u64,
    pub attributes: FileAttr,
}

pub struct Tree {
    image: ImageReader,
    root: u64,
    owner: (Option<u32>, Option<u32>),
    block_size: u32,
    nodes: Mutex<Nodes>,
    directories: Recent<Inode>,
}

impl Tree {
    pub fn new(image: &ImageReader, settings: &Settings) -> Result<Self> {
        let page = rustix::param::page_size() as u32;
        Ok(Self {
            root: image.resolve_as(&settings.root, Kind::Directory)?.id,
            image: image.clone(),
            owner: (settings.uid, settings.gid),
            block_size: image.inodes().volume.summary.block_size.min(page),
            nodes: Mutex::default(),
            directories: Recent::default(),
        })
    }

    pub fn nodes(&self) -> MutexGuard<'_, Nodes> {
        self.nodes.lock().expect("a request panicked")
    }

    pub fn id_of(&self, node: INodeNo) -> Answer<u64> {
        match node.0 {
            ROOT => Ok(self.root),
            node => Ok(self.nodes().id_of(node).ok_or(Errno::ESTALE)?),
        }
    }

    pub fn inode(&self, node: INodeNo) -> Answer<Inode> {
        (self.image.inodes().inode(self.id_of(node)?)).map_err(in_inode(node.0))
    }

    fn directory(&self, node: INodeNo) -> Answer<Arc<Inode>> {
        let id = self.id_of(node)?;
        let read = || self.image.inodes().inode(id);
        (self.directories.get(id, read, |_| true)).map_err(in_inode(node.0))
    }

    pub fn shown(&self, stored: &Attributes) -> FileAttr {
        FileAttr {
            ino: INodeNo(stored.number),
            size: stored.size,
            blocks: stored.sectors,
            atime: system_time(stored.atime),
            mtime: system_time(stored.mtime),
            ctime: system_time(stored.ctime),
            crtime: UNIX_EPOCH,
            kind: file_type(stored.kind),
            perm: stored.permissions & 0o7777,
            nlink: stored.links,
            uid: self.owner.0.unwrap_or(stored.uid),
            gid: self.owner.1.unwrap_or(stored.gid),
            rdev: stored.device,
            blksize: self.block_size,
            flags: 0,
        }
    }

    /// The attributes of a name, with its node as their number, and how long they hold. A missing
    /// name has the node 0.
    pub fn lookup(&self, directory: INodeNo, name: &[u8]) -> Answer<(FileAttr, Duration)> {
        let (image, directory) = (self.image.inodes(), self.directory(directory)?);
        if name.len() > limits::NAME.min(image.volume.summary.name_max as usize) {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let failed = in_inode(directory.attributes.number);
        let Some(id) = image.lookup(&directory, name).map_err(&failed)? else {
            return Ok((self.shown(&Attributes::default()), FOREVER));
        };
        let inode = image.inode(id).map_err(&failed)?;
        let (mut nodes, mut shown) = (self.nodes(), self.shown(&inode.attributes));
        if !self.belongs(&mut nodes, &inode, &directory) {
            return Err(Failure::Image(shown.ino.0, TWO_PARENTS));
        }
        shown.ino.0 = nodes.hold(shown.ino.0, id);
        // The kernel must ask again for the true number of an inode that has an alias.
        let is_true = shown.ino.0 == inode.attributes.number;
        Ok((shown, if is_true { FOREVER } else { Duration::ZERO }))
    }

    /// Left alone, the kernel would move a directory back and forth between two parents.
    fn belongs(&self, nodes: &mut Nodes, inode: &Inode, directory: &Inode) -> bool {
        let parent = Parent {
            id: directory.id,
            number: directory.attributes.number,
        };
        inode.attributes.kind != Kind::Directory
            || (inode.id != self.root && nodes.adopt(inode.id, parent))
    }

    /// Gives `add` the names from `position` on, until it says that it had no room for one. With
    /// `are_held`, the kernel takes each name for a lookup.
    pub fn list(
        &self,
        directory: INodeNo,
        position: u64,
        are_held: bool,
        mut add: impl FnMut(Listed<'_>) -> bool,
    ) -> Answer<()> {
        let (image, directory) = (self.image.inodes(), self.directory(directory)?);
        let own = directory.attributes.number;
        let parent = self.nodes().parent_of(directory.id);
        let dots = [(".", own), ("..", parent.map_or(own, |it| it.number))];
        for (next, (name, number)) in (1..).zip(dots).filter(|&(next, _)| next > position) {
            let (name, attributes) = (name.as_ref(), self.bare(number, Kind::Directory));
            if add(Listed {
                name,
                next,
                attributes,
            }) {
                return Ok(());
            }
        }
        let mut has_any = position < DOTS;
        let mut each = |entry: &DirEntry<'_>| {
            if entry.kind == Some(Kind::CharDevice) && image.is_whiteout(entry.id) {
                return Ok(Flow::Continue);
            }
            let attributes = self.of_entry(entry, &directory, are_held);
            let (name, next) = (OsStr::from_bytes(entry.name), entry.next + DOTS);
            if add(Listed {
                name,
                next,
                attributes,
            }) {
                if are_held {
                    self.nodes().forget(entry.number, 1);
                }
                return Ok(Flow::Stop);
            }
            has_any = true;
            Ok(Flow::Continue)
        };
        let start = position.saturating_sub(DOTS);
        match (image.volume).read_dir(image.source, &directory, start, &mut each) {
            // Otherwise the next request starts at the damage, and fails.
            Err(cause) if !has_any => Err(Failure::Image(own, cause)),
            _ => Ok(()),
        }
    }

    /// An inode that a lookup would refuse, or give an alias, is listed and left to that lookup.
    fn of_entry(&self, entry: &DirEntry<'_>, directory: &Inode, is_held: bool) -> FileAttr {
        let inode = (is_held || entry.kind.is_none()).then(|| self.image.inodes().inode(entry.id));
        let inode = inode.and_then(Result::ok);
        let kind = entry.kind.or(inode.as_ref().map(|it| it.attributes.kind));
        if is_held {
            let mut nodes = self.nodes();
            // The kernel forgets at once a node that it does not keep, so that counts too.
            let is_own = nodes.count(entry.number, entry.id);
            let agrees = |it: &Inode| {
                (it.attributes.number, Some(it.attributes.kind)) == (entry.number, kind)
            };
            match inode.filter(|it| is_own && agrees(it)) {
                Some(inode) if self.belongs(&mut nodes, &inode, directory) => {
                    return self.shown(&inode.attributes)
                }
                _ => {}
            }
        }
        self.bare(entry.number, kind.unwrap_or_default())
    }

    fn bare(&self, number: u64, kind: Kind) -> FileAttr {
        self.shown(&Attributes {
            number,
            kind,
            size: NOT_TO_KEEP,
            ..Attributes::default()
        })
    }
}

fn system_time(time: Timestamp) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = match time.seconds < 0 {
        true => UNIX_EPOCH.checked_sub(seconds),
        false => UNIX_EPOCH.checked_add(seconds),
    };
    let fraction = Duration::from_nanos(time.nanoseconds.into());
    (whole.and_then(|it| it.checked_add(fraction))).unwrap_or(UNIX_EPOCH)
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}
