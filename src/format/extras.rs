// SPDX-License-Identifier: GPL-2.0

//! The questions that only one format can answer. Each is a method of that format's own type, so no
//! other format has to know of it.

// A build without that format uses neither the arguments nor the imports, and a build of that
// format alone has no other arm to take.
#![allow(unreachable_patterns, unused_imports, unused_variables)]
#![allow(clippy::match_single_binding)]

use super::any::{AnyFormat, AnyNode};
use super::disk::Run;
use super::{ClusterQuery, Error, Flow, Inode, Kind, Result, Source, Unit, Volume};
use crate::env::Buffer;

impl Volume {
    /// Whether `directory` records `parent`, which lists it, as its parent. Reading does not need it.
    pub fn names_parent(
        &self,
        source: &impl Source,
        directory: &Inode,
        parent: &Inode,
    ) -> Result<bool> {
        if directory.id == self.summary.root || directory.attributes.kind != Kind::Directory {
            return Ok(true);
        }
        match (&self.format, &directory.node) {
            // It records only hints, and `parent` makes up for wrong ones.
            #[cfg(feature = "squashfs")]
            (AnyFormat::Squashfs(format), AnyNode::Squashfs(node)) => {
                let parent = (parent.id, parent.attributes.number);
                format.names_parent(source, directory.id, node, parent)
            }
            _ => Ok(self.parent(source, directory)? == parent.id),
        }
    }

    /// What the image claims to be a digest of a file's content. One that is empty or does not fit
    /// in `room` counts as none.
    pub fn fingerprint<'a>(
        &self,
        source: &impl Source,
        inode: &Inode,
        room: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>> {
        let len: Option<usize> = match (&self.format, &inode.node) {
            #[cfg(feature = "erofs")]
            (AnyFormat::Erofs(format), AnyNode::Erofs(node)) if inode.attributes.has_xattrs => {
                format.fingerprint(source, node, room)?
            }
            _ => None,
        };
        Ok(len.filter(|&len| len != 0).and_then(|len| room.get(..len)))
    }

    /// All that a [nested](Unit::is_nested) unit decodes to.
    pub fn decode_nested(&self, source: &impl Source, unit: &Unit) -> Result<Buffer<u8>> {
        match &self.format {
            #[cfg(feature = "erofs")]
            AnyFormat::Erofs(format) => format.decode_nested(source, unit),
            _ => Err(Error::Foreign),
        }
    }

    /// Gives `visit` the end and the kind of each run of a sparse image's disk, from the one that
    /// holds `offset`. Other formats have none.
    pub fn runs(
        &self,
        source: &impl Source,
        offset: u64,
        visit: &mut dyn FnMut(u64, Run) -> Result<Flow>,
    ) -> Result {
        match &self.format {
            #[cfg(feature = "simg")]
            AnyFormat::Simg(format) => format.runs(source, offset, visit),
            _ => Ok(()),
        }
    }

    /// Answers for a file or directory, or gives `None` in a format that has no clusters.
    pub fn query_clusters(
        &self,
        source: &impl Source,
        inode: &Inode,
        query: ClusterQuery,
    ) -> Result<Option<u64>> {
        match (&self.format, &inode.node) {
            #[cfg(feature = "e2compr")]
            (AnyFormat::E2compr(format), AnyNode::E2compr(node)) => {
                format.query_clusters(source, node, query)
            }
            _ => Ok(None),
        }
    }
}
