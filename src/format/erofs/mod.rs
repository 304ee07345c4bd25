// SPDX-License-Identifier: GPL-2.0

//! EROFS, as Linux 7.3 reads it, with any block size from 512 bytes to 64 KiB.
//!
//! A file is mapped in two steps. Its index gives runs, which may point into the packed inode or the
//! metabox; `content` then resolves those into extents of the devices.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | the on-disk records and flags |
//! | `superblock` | recognising and validating the superblock |
//! | `algorithms` | compression settings, and pclusters as units |
//! | `devices` | the table of extra devices |
//! | `cursor` | records from a device or from a file's content |
//! | `node` | what is remembered of an inode |
//! | `run` | what an index says of a range of a file |
//! | `uncompressed` | runs of flat and chunk-based files |
//! | `index` | full and compact indexes of logical clusters |
//! | `clusters` | runs from those indexes |
//! | `records` | runs from encoded extents |
//! | `content` | runs to extents and bytes, through the packed inode and the metabox |
//! | `inode` | reading an inode: its attributes, and how it is indexed |
//! | `directory` | listing and lookup |
//! | `xattr` | inline and shared xattrs, and long prefixes |
//! | `xxh32` | the hash of the xattr name filter |

mod algorithms;
mod clusters;
mod content;
mod cursor;
mod devices;
mod directory;
mod index;
mod inode;
mod layout;
mod node;
mod records;
mod run;
mod superblock;
mod uncompressed;
mod xattr;
mod xxh32;

use super::fields::Endian;
use super::{
    Attributes, Audit, DirEntry, Error, Extent, Fact, FactSink, Flow, Format, Kind, Options,
    Result, Signature, Sink, Source, Summary, Unit,
};
use crate::env::Buffer;
use algorithms::Algorithms;
use content::{Tables, View};
use devices::Devices;
use layout::{compat, incompat};
use xattr::Prefixes;

pub use node::Node;

/// An open EROFS image.
pub struct Erofs {
    tables: Tables,
    prefixes: Prefixes,
}

impl Erofs {
    fn on<'a, S: Source>(&'a self, source: &'a S) -> View<'a, S> {
        View {
            tables: &self.tables,
            source,
        }
    }

    /// Reads the packed inode or the metabox's, which must be readable without the metabox.
    #[inline(never)]
    fn special_node(&self, source: &impl Source, nid: u64) -> Result<Node> {
        if nid & layout::NID_IN_METABOX != 0 {
            return Err(Error::Corrupt("special inode is inside the metabox"));
        }
        match self.inode(source, nid)? {
            (attributes, node) if attributes.kind == Kind::File => Ok(node),
            _ => Err(Error::Corrupt("special inode is not a regular file")),
        }
    }

    /// Reads what the superblock points to. Each step may need those before it.
    #[inline(never)]
    fn load_tables(&mut self, source: &impl Source, options: &Options) -> Result {
        self.tables.algorithms = Algorithms::read(source, &self.tables.superblock)?;
        self.tables.devices =
            Devices::read(source, &self.tables.superblock, options.extra_devices)?;
        if self.tables.superblock.has(incompat::FRAGMENTS) && self.tables.superblock.packed_nid != 0
        {
            self.tables.packed =
                Some(self.special_node(source, self.tables.superblock.packed_nid)?);
        }
        if self.tables.superblock.has(incompat::METABOX) {
            let nid = superblock::metabox_nid(source, &self.tables.superblock)?;
            self.tables.metabox = Some(self.special_node(source, nid)?);
        }
        self.prefixes = Prefixes::read(self.on(source))?;
        Ok(())
    }

    /// The length of what the image claims to be a digest of a file's content. It is copied to
    /// `value` if it fits.
    pub fn fingerprint(
        &self,
        source: &impl Source,
        node: &Node,
        value: &mut [u8],
    ) -> Result<Option<usize>> {
        xattr::fingerprint(self.on(source), &self.prefixes, node, value)
    }

    /// All that a [nested](Unit::is_nested) unit decodes to.
    pub fn decode_nested(&self, source: &impl Source, unit: &Unit) -> Result<Buffer<u8>> {
        self.on(source).decode_nested(unit)
    }
}

impl Format for Erofs {
    const NAME: &'static str = "erofs";

    const SIGNATURES: &'static [Signature] = &[superblock::SIGNATURE];

    type Node = Node;

    #[inline(never)]
    fn open(source: &impl Source, options: &Options) -> Result<Self> {
        let mut fs = Self {
            tables: Tables {
                superblock: superblock::read(source)?,
                algorithms: Algorithms::default(),
                devices: Devices::default(),
                packed: None,
                metabox: None,
            },
            prefixes: Prefixes::default(),
        };
        let loaded = fs.load_tables(source, options);
        loaded.map_err(|error| source.explain(error, fs.expected_len()))?;
        Ok(fs)
    }

    fn summary(&self) -> Summary {
        let superblock = &self.tables.superblock;
        Summary {
            root: superblock.root_nid,
            magic: layout::MAGIC,
            block_size: superblock.block_size(),
            blocks: superblock
                .blocks
                .saturating_add(self.tables.devices.blocks()),
            inodes: u64::MAX,
            free_inodes: u64::MAX.saturating_sub(superblock.inodes),
            name_max: layout::NAME_MAX as u32,
            unit_size: self.tables.algorithms.typical_unit,
            uuid: superblock.uuid,
            label: superblock.label,
            xattrs: true,
            acls: true,
            fingerprints: superblock.compat & compat::FINGERPRINTS != 0,
            ..Summary::default()
        }
    }

    fn expected_len(&self) -> u64 {
        match self.tables.superblock.blocks {
            // nydus counts the blocks of the extra devices there, and not the image's own.
            blocks if blocks == self.tables.devices.blocks() => 0,
            _ => self.tables.superblock.image_len(),
        }
    }

    fn inode(&self, source: &impl Source, id: u64) -> Result<(Attributes, Node)> {
        inode::read(self.on(source), id)
    }

    fn map(
        &self,
        source: &impl Source,
        node: &Node,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        self.on(source).map(node, offset, sink)
    }

    fn read_dir(
        &self,
        source: &impl Source,
        node: &Node,
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        directory::list(self.on(source), node, position, sink)
    }

    fn lookup(&self, source: &impl Source, node: &Node, name: &[u8]) -> Result<Option<u64>> {
        match name {
            b"." | b".." => Ok(None),
            _ => directory::find(self.on(source), node, name),
        }
    }

    fn parent(&self, source: &impl Source, _id: u64, node: &Node) -> Result<u64> {
        directory::find(self.on(source), node, b"..")?
            .ok_or(Error::Corrupt("directory has no parent entry"))
    }

    fn list_xattrs(&self, source: &impl Source, node: &Node, sink: &mut dyn Sink<[u8]>) -> Result {
        xattr::list(self.on(source), &self.prefixes, node, sink)
    }

    fn get_xattr(
        &self,
        source: &impl Source,
        node: &Node,
        name: &[u8],
        value: &mut [u8],
    ) -> Result<Option<usize>> {
        xattr::get(self.on(source), &self.prefixes, node, name, value)
    }

    fn following_units(
        &self,
        source: &impl Source,
        node: &Node,
        sink: &mut dyn Sink<Unit>,
    ) -> Result {
        self.on(source).following_units(node, sink)
    }

    fn audit(&self, source: &impl Source, audit: Audit<'_>) -> Result {
        if let Audit::Devices(warn) = audit {
            self.tables.devices.tell_missing(source, warn);
        }
        Ok(())
    }

    fn facts(&self, tell: FactSink<'_>) {
        tell(Fact::Version(&1));
        tell(Fact::ByteOrder(Endian::Little));
        for codec in self.tables.algorithms.codecs() {
            tell(Fact::Codec(codec));
        }
        let superblock = &self.tables.superblock;
        for (flags, names) in [
            (superblock.compat, compat::NAMES),
            (superblock.incompat, incompat::NAMES),
        ] {
            for (_, name) in names.iter().filter(|(flag, _)| flags & flag != 0) {
                tell(Fact::Feature(name));
            }
        }
        // `statfs` has the C driver's figure, which is no count.
        tell(Fact::Number("inodes", superblock.inodes));
        if superblock.extra_devices != 0 {
            tell(Fact::Number(
                "extra devices",
                superblock.extra_devices.into(),
            ));
        }
    }

    fn node_facts(&self, node: &Node, tell: FactSink<'_>) {
        tell(Fact::Text("index", &node.mapping.name()));
    }
}
