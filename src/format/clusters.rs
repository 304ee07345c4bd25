// SPDX-License-Identifier: GPL-2.0

//! What the module's ioctls may ask about a file's clusters.

/// A question about a file's clusters, as e2compr's ioctls ask it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClusterQuery {
    /// Blocks in a cluster.
    Size,
    /// Blocks in the first cluster.
    FirstSize,
    /// The method for future writes.
    Method,
    /// 1 if the cluster with this number is compressed, else 0.
    IsCompressed(u64),
    /// Whether the inode is marked as having failed to decode: 1 or 0.
    HasFailed,
    /// The sectors that the file would take uncompressed.
    UncompressedSectors,
}
