// SPDX-License-Identifier: GPL-2.0

//! The answers to e2compr's ioctls.

use super::cluster::{self, Geometry, Head, HEAD_LEN};
use super::layout::flag;
use super::map::Mapper;
use super::node::Node;
use super::superblock::{Superblock, LARGEST_COMPRESSED_BLOCK_SHIFT};
use crate::format::fields::Checked;
use crate::format::{ClusterQuery, Data, Extent, Flow, Kind, Result, Source};

/// See [`Format::query_clusters`](crate::format::Format::query_clusters).
pub(super) fn answer(
    superblock: &Superblock,
    source: &impl Source,
    node: &Node,
    query: ClusterQuery,
) -> Result<Option<u64>> {
    if !matches!(node.kind, Kind::File | Kind::Directory) {
        return Ok(None);
    }
    let (clusters, method) = match Geometry::from_flags(node.flags, superblock.block_shift)? {
        Some(clusters) => (clusters, cluster::method(node.flags)),
        None => {
            let block_shift = superblock.block_shift.min(LARGEST_COMPRESSED_BLOCK_SHIFT);
            (Geometry::new(5, block_shift)?, cluster::DEFAULT_METHOD)
        }
    };
    Ok(Some(match query {
        ClusterQuery::Size => clusters.size.get(),
        ClusterQuery::FirstSize => clusters.first,
        ClusterQuery::Method => method.into(),
        _ if node.kind != Kind::File => return Ok(None),
        ClusterQuery::HasFailed => (node.flags & flag::ECOMPR != 0).into(),
        ClusterQuery::IsCompressed(number) => {
            let offset = clusters.start_of(number);
            let offset = offset.saturating_mul(superblock.block_size.into());
            let mut compressed = false;
            Mapper::new(superblock, node)?.map(source, offset, &mut |extent: &Extent| {
                compressed = matches!(extent.data, Data::Encoded { .. });
                Ok(Flow::Stop)
            })?;
            compressed.into()
        }
        ClusterQuery::UncompressedSectors => uncompressed_sectors(superblock, source, node)?,
    }))
}

fn uncompressed_sectors(superblock: &Superblock, source: &impl Source, node: &Node) -> Result<u64> {
    let mut sectors = node.sectors;
    Mapper::new(superblock, node)?.map(source, 0, &mut |extent: &Extent| {
        if let Data::Encoded { unit, .. } = &extent.data {
            let head = Head::parse(&source.read_array::<{ HEAD_LEN + 4 }>(unit.start.offset)?)?;
            let decoded = superblock.blocks_for(head.decoded_len.into());
            let saved = decoded.minus(superblock.blocks_for(head.stored_len.into()))?;
            sectors = sectors.plus(saved.times((superblock.block_size / 512).into())?)?;
        }
        Ok(Flow::Continue)
    })?;
    Ok(sectors)
}
