// SPDX-License-Identifier: GPL-2.0

//! cramfs, in either byte order and with any block size. An id is where the inode is in the image.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | the superblock, inodes and block pointers |
//! | `dir` | directories, and walks of the whole tree |
//! | `blocks` | a file's block pointers to extents |
//! | `block_size` | detects the block size |
//! | `method` | how blocks are encoded |
//! | `stored` | detects blocks that are not compressed |

mod block_size;
mod blocks;
mod dir;
mod layout;
mod method;
mod stored;

use super::fields::Checked;
use super::name_index::NameIndex;
use super::window::Window;
use super::{
    Attributes, Audit, DirEntry, Error, Extent, Fact, FactSink, Flow, Format, Kind, Options,
    Result, Signature, Sink, Source, Summary,
};
use block_size::BlockSize;
use blocks::Table;
use dir::Entry;
use layout::{Content, RawInode, Superblock, INODE_LEN};
use method::Method;

/// A cramfs image.
pub struct Cramfs {
    superblock: Superblock,
    block_size: BlockSize,
    method: Method,
}

/// What is kept of a cramfs inode.
pub struct Node {
    content: Content,
    names: NameIndex,
}

impl Cramfs {
    fn read_root(&self, source: &impl Source) -> Result<RawInode> {
        let bytes = source.read_array::<{ INODE_LEN as usize }>(self.superblock.root.into())?;
        RawInode::parse(&bytes, self.superblock.endian)
    }

    fn root_content(&self, source: &impl Source) -> Result<Content> {
        let root = self.read_root(source)?;
        if root.kind() != Some(Kind::Directory) {
            return Err(Error::Corrupt("the root is not a directory"));
        }
        Content::of(&root, self.superblock.root)
    }

    fn table<'a, S: Source>(&self, source: &'a S, file: Content) -> Result<(Table<'a, S>, u32)> {
        let endian = self.superblock.endian;
        let block_size = self.block_size.for_file(source, endian, file)?;
        Ok((Table::new(source, endian, file, block_size), block_size))
    }

    /// The size less any holes. Only the block pointers tell those, and a file has few.
    fn data_len(&self, source: &impl Source, kind: Kind, content: Content) -> Result<u32> {
        let may_have_holes = self.superblock.flags & layout::FLAG_HOLES != 0;
        if kind != Kind::File || content.size == 0 || !may_have_holes {
            return Ok(content.size);
        }
        match self
            .table(source, content)
            .and_then(|(mut table, _)| table.data_len())
        {
            // A bad pointer fails only the read of its block.
            Err(error) if error.is_permanent() => Ok(content.size),
            result => result,
        }
    }

    /// The inode at `at`, and its number.
    fn read_inode(&self, source: &impl Source, at: u32) -> Result<(RawInode, u64)> {
        if at == self.superblock.root {
            let mut root = self.read_root(source)?;
            // The first mkcramfs gave every root a mode that let nobody in.
            root.mode |= 0o555;
            return Ok((root, root.number(0)));
        }
        if at % 4 != 0 || at < self.superblock.root {
            return Err(Error::Corrupt("no such inode"));
        }
        let mut window = Window::new(source);
        let entry = Entry::read(&mut window, self.superblock.endian, at)?;
        Kind::from_mode(entry.inode.mode)?;
        if !entry.is_plausible() {
            return Err(Error::Corrupt("invalid name in directory"));
        }
        Ok((entry.inode, entry.inode.number(at)))
    }
}

impl Format for Cramfs {
    const NAME: &'static str = "cramfs";

    const SIGNATURES: &'static [Signature] = &[layout::SIGNATURE];

    type Node = Node;

    fn open(source: &impl Source, options: &Options) -> Result<Self> {
        let mut image = Self {
            superblock: Superblock::find(source)?,
            block_size: BlockSize::new(options.block_size)?,
            method: Method::Zlib,
        };
        let superblock = &image.superblock;
        let (endian, root) = (superblock.endian, image.root_content(source)?);
        let openrg_size = options.block_size.unwrap_or(superblock.openrg_block_size());
        image.method = match superblock.method()? {
            Some(method) => method,
            None if stored::is_stored(source, endian, root, openrg_size)? => Method::Stored,
            None => Method::Zlib,
        };
        source.require(image.method.codec())?;
        if superblock.is_openrg() || image.method == Method::Stored {
            image.block_size = BlockSize::new(Some(openrg_size))?;
        }
        image.block_size.probe(source, endian, root)?;
        Ok(image)
    }

    fn summary(&self) -> Summary {
        let totals = self.superblock.totals.unwrap_or_default();
        Summary {
            root: self.superblock.root.into(),
            magic: layout::MAGIC,
            block_size: self.block_size.likeliest(),
            blocks: totals.blocks.into(),
            inodes: totals.files.into(),
            name_max: layout::NAME_MAX,
            unit_size: self.block_size.likeliest(),
            uuid: self.superblock.uuid,
            label: self.superblock.label,
            executes_in_place: self.superblock.flags & layout::FLAG_EXTENDED_POINTERS != 0,
            ..Summary::default()
        }
    }

    fn expected_len(&self) -> u64 {
        self.superblock
            .totals
            .map_or(0, |totals| totals.size.into())
    }

    fn inode(&self, source: &impl Source, id: u64) -> Result<(Attributes, Node)> {
        let at = id.narrow()?;
        let (raw, number) = self.read_inode(source, at)?;
        let kind = Kind::from_mode(raw.mode)?;
        let content = Content::of(&raw, at)?;
        let attributes = Attributes {
            number,
            kind,
            permissions: raw.mode & 0o7777,
            uid: raw.uid.into(),
            gid: raw.gid.into(),
            links: 1,
            size: content.size.into(),
            sectors: self.data_len(source, kind, content)?.div_ceil(512).into(),
            device: match kind {
                Kind::BlockDevice | Kind::CharDevice => raw.size & 0xffff,
                _ => 0,
            },
            compressed: kind == Kind::File && content.size != 0,
            ..Attributes::default()
        };
        let names = NameIndex::default();
        Ok((attributes, Node { content, names }))
    }

    fn map(
        &self,
        source: &impl Source,
        node: &Node,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        let (mut table, block_size) = self.table(source, node.content)?;
        for index in offset.wrapping_shr(block_size.trailing_zeros()).narrow()?..table.count {
            if sink(&table.extent(index, self.method)?)? == Flow::Stop {
                break;
            }
        }
        Ok(())
    }

    fn read_dir(
        &self,
        source: &impl Source,
        node: &Node,
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        let (endian, directory) = (self.superblock.endian, node.content);
        if position >= directory.size.into() {
            return Ok(());
        }
        let position: u32 = position.narrow()?;
        let genuine = position == 0 || dir::starts_entry(source, endian, directory, position)?;
        let from = if genuine { position } else { 0 };
        let first = directory.offset.plus(position)?;
        dir::scan(source, endian, directory, from, |entry| {
            if entry.at < first {
                return Ok(Flow::Continue);
            }
            sink(&DirEntry {
                name: entry.name,
                id: entry.at.into(),
                number: entry.inode.number(entry.at),
                kind: entry.inode.kind(),
                next: entry.end()?.minus(directory.offset)?.into(),
            })
        })?;
        Ok(())
    }

    // Entries vary in length, so even a sorted directory cannot be bisected.
    fn lookup(&self, source: &impl Source, node: &Node, name: &[u8]) -> Result<Option<u64>> {
        let (endian, directory) = (self.superblock.endian, node.content);
        node.names
            .lookup(directory.size.into(), name, |from, visit| {
                dir::scan(source, endian, directory, from, |entry| {
                    visit(
                        entry.at.minus(directory.offset)?,
                        entry.name,
                        entry.at.into(),
                    )
                })
                .map(drop)
            })
    }

    fn parent(&self, source: &impl Source, id: u64, _node: &Node) -> Result<u64> {
        let child: u32 = id.narrow()?;
        let holds_child = |offset: u32, size: u32| child.wrapping_sub(offset) < size;
        let root = self.root_content(source)?;
        if holds_child(root.offset, root.size) {
            return Ok(self.superblock.root.into());
        }
        let mut parent = None;
        dir::walk(source, self.superblock.endian, root, child, |entry| {
            let inode = &entry.inode;
            if inode.kind() != Some(Kind::Directory)
                || entry.at >= child
                || !holds_child(inode.offset, inode.size)
            {
                return Ok(Flow::Continue);
            }
            parent = Some(entry.at.into());
            Ok(Flow::Stop)
        })?;
        parent.ok_or(Error::Corrupt("directory has no parent"))
    }

    fn audit(&self, source: &impl Source, audit: Audit<'_>) -> Result {
        match audit {
            Audit::Checksum(crc) => self.superblock.verify(source, crc),
            _ => Ok(()),
        }
    }

    fn facts(&self, tell: FactSink<'_>) {
        let superblock = &self.superblock;
        tell(Fact::Version(&superblock.totals.map_or(1, |_| 2)));
        tell(Fact::ByteOrder(superblock.endian));
        tell(Fact::Codec(self.method.codec()));
        let mut flags = superblock.flags;
        if superblock.is_openrg() || self.method == Method::Stored {
            tell(Fact::Variant(
                &"OpenRG: the flags give the block size and the method",
            ));
            flags &= !layout::FLAG_EXTENDED_POINTERS;
        }
        for (flag, name) in layout::FEATURES {
            if flags & flag != 0 {
                tell(Fact::Feature(name));
            }
        }
        if let Some(totals) = superblock.totals {
            tell(Fact::Number("bytes used", totals.size.into()));
            tell(Fact::Number("edition", totals.edition.into()));
        }
    }
}
