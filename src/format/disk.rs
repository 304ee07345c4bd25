// SPDX-License-Identifier: GPL-2.0

//! The tree that a format shows if it holds a disk: a root, and in that the one file `disk.img`.

use super::{Attributes, DirEntry, Error, Flow, Kind, Result, Summary};

/// The name of the file that shows the disk.
pub const NAME: &str = "disk.img";

const ROOT: u64 = 1;
const DISK: u64 = 2;
const SECTOR: u32 = 512;

/// A disk, as `stat` and `statfs` see it.
pub struct Disk {
    /// Its length.
    pub size: u64,
    /// About how many bytes of the image it takes.
    pub stored: u64,
    /// Whether those are compressed.
    pub compressed: bool,
}

impl Disk {
    /// The part of a summary that is the same for every such format.
    pub fn summary(&self) -> Summary {
        Summary {
            root: ROOT,
            block_size: SECTOR,
            blocks: self.sectors(),
            inodes: 2,
            name_max: 255,
            ..Summary::default()
        }
    }

    fn sectors(&self) -> u64 {
        self.stored.div_ceil(SECTOR.into())
    }

    /// See [`Format::inode`](super::Format::inode).
    pub fn inode(&self, id: u64) -> Result<Attributes> {
        match id {
            ROOT => Ok(Attributes {
                number: ROOT,
                kind: Kind::Directory,
                permissions: 0o555,
                links: 2,
                ..Attributes::default()
            }),
            DISK => Ok(Attributes {
                number: DISK,
                kind: Kind::File,
                permissions: 0o444,
                links: 1,
                size: self.size,
                sectors: self.sectors(),
                compressed: self.compressed,
                ..Attributes::default()
            }),
            _ => Err(Error::Corrupt("no such inode")),
        }
    }
}

/// See [`Format::read_dir`](super::Format::read_dir).
pub fn read_dir(position: u64, sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>) -> Result {
    if position == 0 {
        sink(&DirEntry {
            name: NAME.as_bytes(),
            id: DISK,
            number: DISK,
            kind: Some(Kind::File),
            next: 1,
        })?;
    }
    Ok(())
}

/// See [`Format::lookup`](super::Format::lookup).
pub fn lookup(name: &[u8]) -> Option<u64> {
    (name == NAME.as_bytes()).then_some(DISK)
}

/// The id of the only directory.
pub fn root() -> u64 {
    ROOT
}
