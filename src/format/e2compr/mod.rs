// SPDX-License-Identifier: GPL-2.0

//! ext2, with or without e2compr's compressed clusters. An id is an inode number.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | where the fields are |
//! | `superblock` | the superblock and the block groups |
//! | `node` | what is remembered of an inode |
//! | `inode` | reading an inode |
//! | `tree` | indirect blocks |
//! | `map` | slots to extents |
//! | `cluster` | where clusters fall in a file, and what is inside one |
//! | `query` | the answers to e2compr's ioctls |
//! | `dir` | directory entries |
//! | `htree`, `hash` | lookup in indexed directories |
//! | `xattr` | xattrs and ACLs |

pub mod cluster;
mod dir;
mod hash;
mod htree;
mod inode;
pub mod layout;
mod map;
mod node;
mod query;
pub mod superblock;
pub mod tree;
mod xattr;

use super::fields::{Checked, Endian};
use super::{
    Attributes, ClusterQuery, DirEntry, Error, Extent, Fact, FactSink, Flow, Format, Kind, Options,
    Result, Signature, Sink, Source, Summary,
};
use crate::codec::Codec;
use dir::Directory;
pub use node::Node;
use superblock::Superblock;

/// An ext2 volume.
pub struct E2compr {
    /// Its geometry and features.
    pub superblock: Superblock,
    summary: Summary,
}

impl E2compr {
    /// The codecs that have ever been used on the volume.
    fn codecs(&self) -> impl Iterator<Item = Codec> + '_ {
        let used = |bit| self.superblock.algorithms.wrapping_shr(bit) & 1 != 0;
        (0..u32::BITS)
            .zip(cluster::ALGORITHMS)
            .filter_map(move |(bit, codec)| used(bit).then_some(codec))
    }

    /// Answers for a file or a directory.
    pub fn query_clusters(
        &self,
        source: &impl Source,
        node: &Node,
        query: ClusterQuery,
    ) -> Result<Option<u64>> {
        query::answer(&self.superblock, source, node, query)
    }
}

impl Format for E2compr {
    const NAME: &'static str = "e2compr";

    const ALIASES: &'static [&'static str] = &["ext2"];

    const SIGNATURES: &'static [Signature] = &[superblock::SIGNATURE];

    type Node = Node;

    fn open(source: &impl Source, _options: &Options) -> Result<Self> {
        let (superblock, summary) = Superblock::read(source)?;
        let volume = Self {
            superblock,
            summary,
        };
        volume
            .codecs()
            .try_for_each(|codec| source.require(codec))?;
        Ok(volume)
    }

    fn summary(&self) -> Summary {
        self.summary
    }

    fn expected_len(&self) -> u64 {
        self.superblock.volume_len()
    }

    fn inode(&self, source: &impl Source, id: u64) -> Result<(Attributes, Node)> {
        inode::read(&self.superblock, source, id)
    }

    fn map(
        &self,
        source: &impl Source,
        node: &Node,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        map::Mapper::new(&self.superblock, node)?.map(source, offset, sink)
    }

    fn read_dir(
        &self,
        source: &impl Source,
        node: &Node,
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        // Only at the start of a block is there sure to be an entry.
        let shift = self.superblock.block_shift;
        let block_start = position.wrapping_shr(shift).wrapping_shl(shift);
        Directory::new(&self.superblock, source, node).scan(block_start, |at, entry| {
            if at < position {
                return Ok(Flow::Continue);
            }
            sink(entry)
        })
    }

    fn lookup(&self, source: &impl Source, node: &Node, name: &[u8]) -> Result<Option<u64>> {
        if htree::is_indexed(&self.superblock, node) {
            match htree::lookup(&self.superblock, source, node, name) {
                // The entries can be read without the index.
                Err(Error::Corrupt(_)) => {}
                outcome => return outcome,
            }
        }
        node.names.lookup(node.size, name, |from, visit| {
            Directory::new(&self.superblock, source, node).scan(from.into(), |at, entry| {
                visit(at.narrow()?, entry.name, entry.id)
            })
        })
    }

    fn parent(&self, source: &impl Source, _id: u64, node: &Node) -> Result<u64> {
        Directory::new(&self.superblock, source, node)
            .find_in_block(0, b"..")?
            .ok_or(Error::Corrupt("directory has no parent"))
    }

    fn list_xattrs(&self, source: &impl Source, node: &Node, sink: &mut dyn Sink<[u8]>) -> Result {
        xattr::list(&self.superblock, source, node, sink)
    }

    fn get_xattr(
        &self,
        source: &impl Source,
        node: &Node,
        name: &[u8],
        value: &mut [u8],
    ) -> Result<Option<usize>> {
        xattr::get(&self.superblock, source, node, name, value)
    }

    fn facts(&self, tell: FactSink<'_>) {
        tell(Fact::Version(&self.superblock.revision));
        tell(Fact::ByteOrder(Endian::Little));
        for codec in self.codecs() {
            tell(Fact::Codec(codec));
        }
        let read_only = self.superblock.named(&layout::READ_ONLY_FEATURES);
        for name in self.superblock.named(&layout::FEATURES).chain(read_only) {
            tell(Fact::Feature(name));
        }
        tell(Fact::Number("inode size", self.superblock.inode_len.into()));
        tell(Fact::Number("block groups", self.superblock.groups.into()));
    }

    fn node_facts(&self, node: &Node, tell: FactSink<'_>) {
        if let Ok(Some(clusters)) = node.clusters(&self.superblock) {
            tell(Fact::Number("blocks in a cluster", clusters.size.get()));
            tell(Fact::Number("blocks in the first cluster", clusters.first));
            tell(Fact::Number("method", cluster::method(node.flags).into()));
        }
        if node.kind == Kind::Directory && htree::is_indexed(&self.superblock, node) {
            tell(Fact::Text("index", &"hashed"));
        }
    }
}
