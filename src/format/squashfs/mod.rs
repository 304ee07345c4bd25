// SPDX-License-Identifier: GPL-2.0

//! SquashFS 1.0 to 4.0, in both byte orders. An inode's id is its reference: the offset of
//! its metadata block in the inode table, above 16 bits of offset in that block.
//!
//! | Module | Job |
//! |---|---|
//! | `position` | where a byte of metadata is |
//! | `records` | what the records of every version mean |
//! | `layout` | the bytes of version 4.0 |
//! | `legacy` | the bytes of versions 1 to 3 |
//! | `superblock` | recognising and validating an image |
//! | `state` | what is kept of an open image |
//! | `caches` | recently read ids and lengths of metadata blocks |
//! | `compression` | compressors |
//! | `options` | their options |
//! | `lzma` | vendors' LZMA headers |
//! | `probe` | working out a vendor's variant |
//! | `metadata` | a cursor over chains of metadata blocks |
//! | `inode` | inodes, in the layout of the image's version |
//! | `tables` | the id, fragment and export tables |
//! | `checkpoints` | shortcuts into an inode's long list |
//! | `file` | extents of files and symlinks |
//! | `directory` | listing and lookup |
//! | `parent` | finding a directory's parent |
//! | `xattr` | extended attributes |

mod caches;
mod checkpoints;
mod compression;
mod directory;
mod file;
mod inode;
mod layout;
mod legacy;
mod lzma;
mod metadata;
mod options;
mod parent;
mod position;
mod probe;
mod records;
mod state;
mod superblock;
mod tables;
mod xattr;

use super::{
    Attributes, Audit, DirEntry, Error, Extent, Fact, FactSink, Flow, Format, Kind, Options,
    Result, Signature, Sink, Source, Summary, Timestamp, Unit,
};
use crate::env::apart;
use caches::{HeaderCache, IdCache};
use checkpoints::Checkpoints;
use compression::Compression;
use records::{Body, Superblock, XattrTable, ABSENT};
pub use state::Squashfs;

/// What is remembered of an inode.
pub struct Node {
    body: Body,
    xattr: u32,
    checkpoints: Checkpoints,
}

impl Squashfs {
    /// Whether all that directory `id` records of its parent fits `parent`: an id and an inode number.
    pub fn names_parent(
        &self,
        source: &impl Source,
        id: u64,
        node: &Node,
        parent: (u64, u64),
    ) -> Result<bool> {
        self.hints_at(source, id, node.body.directory()?.parent, parent)
    }
}

impl Format for Squashfs {
    const NAME: &'static str = "squashfs";

    const SIGNATURES: &'static [Signature] = &superblock::SIGNATURES;

    type Node = Node;

    #[inline(never)]
    fn open(source: &impl Source, _options: &Options) -> Result<Self> {
        let (superblock, uuid) = Superblock::read(source)?;
        let mut image = Self {
            length_order: superblock.endian,
            uuid,
            compression: Compression::declared(&superblock)?,
            xattrs: XattrTable::read(source, &superblock)?,
            ids: IdCache::default(),
            headers: apart(HeaderCache::default()).ok_or(Error::NoMemory)?,
            superblock,
        };
        source.require(image.compression.codec)?;
        image.probe(source)?;
        source.require(image.compression.codec)?;
        image.check_options(source)?;
        Ok(image)
    }

    fn summary(&self) -> Summary {
        let superblock = &self.superblock;
        Summary {
            root: superblock.root,
            magic: layout::MAGIC,
            block_size: superblock.block_size,
            blocks: superblock.blocks_for(superblock.bytes_used),
            inodes: superblock.inodes.into(),
            name_max: records::NAME_MAX as u32,
            unit_size: superblock.block_size,
            uuid: self.uuid,
            xattrs: self.xattrs.is_some(),
            ..Summary::default()
        }
    }

    fn expected_len(&self) -> u64 {
        let superblock = &self.superblock;
        superblock
            .quirks
            .streamed_len
            .unwrap_or(superblock.bytes_used)
    }

    fn inode(&self, source: &impl Source, id: u64) -> Result<(Attributes, Node)> {
        let record = self.record(source, id)?;
        if record.number == 0 {
            return Err(Error::Corrupt("inode number 0"));
        }
        let time = Timestamp::from_seconds(record.mtime);
        let attributes = Attributes {
            number: record.number,
            kind: record.kind,
            permissions: record.mode & 0o7777,
            uid: self.id(source, record.owner)?,
            gid: self.id(source, record.group)?,
            links: record.links,
            size: record.size,
            sectors: match record.kind {
                Kind::File => record.size.saturating_sub(record.sparse).div_ceil(512),
                _ => 0,
            },
            atime: time,
            mtime: time,
            ctime: time,
            device: record.device,
            compressed: record.kind == Kind::File,
            has_xattrs: record.xattr != ABSENT && self.xattrs.is_some(),
            flags: None,
        };
        let node = Node {
            body: record.body,
            xattr: record.xattr,
            checkpoints: Checkpoints::default(),
        };
        Ok((attributes, node))
    }

    fn map(
        &self,
        source: &impl Source,
        node: &Node,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        match &node.body {
            Body::File(file) => self.map_file(source, file, &node.checkpoints, offset, sink),
            Body::Symlink { target, len } => self.map_symlink(source, *target, *len, offset, sink),
            _ => Ok(()),
        }
    }

    fn read_dir(
        &self,
        source: &impl Source,
        node: &Node,
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        let directory = node.body.directory()?;
        self.list_from(source, directory, &node.checkpoints, position, sink)
    }

    fn lookup(&self, source: &impl Source, node: &Node, name: &[u8]) -> Result<Option<u64>> {
        self.find(source, node.body.directory()?, &node.checkpoints, name)
    }

    fn parent(&self, source: &impl Source, id: u64, node: &Node) -> Result<u64> {
        self.find_parent(source, id, node.body.directory()?.parent)
    }

    fn list_xattrs(&self, source: &impl Source, node: &Node, sink: &mut dyn Sink<[u8]>) -> Result {
        self.xattr_names(source, node.xattr, sink)
    }

    fn get_xattr(
        &self,
        source: &impl Source,
        node: &Node,
        name: &[u8],
        value: &mut [u8],
    ) -> Result<Option<usize>> {
        self.xattr_value(source, node.xattr, name, value)
    }

    fn following_units(
        &self,
        source: &impl Source,
        node: &Node,
        sink: &mut dyn Sink<Unit>,
    ) -> Result {
        match &node.body {
            Body::File(file) => self.fragments_after(source, file.fragment, sink),
            _ => Ok(()),
        }
    }

    fn audit(&self, source: &impl Source, audit: Audit<'_>) -> Result {
        let Audit::Fields(warn) = audit else {
            return Ok(());
        };
        self.superblock.oddities(warn);
        if let Some(how) = self.odd_options(source)? {
            warn(&format_args!("the compressor options {how}"));
        }
        Ok(())
    }

    fn facts(&self, tell: FactSink<'_>) {
        self.superblock.facts(tell);
        self.compression.facts(tell);
        if self.length_order != self.superblock.endian {
            tell(Fact::Variant(
                &"AVM: little-endian lengths of metadata blocks",
            ));
        }
    }
}
