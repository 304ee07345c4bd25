// SPDX-License-Identifier: GPL-2.0

//! What is remembered of an inode: where its body is, and how its bytes are found.

use super::cursor::align;
use super::layout::{chunk_format, MapHeader};
use crate::env::{Buffer, Lazy};
use crate::format::fields::Checked;
use crate::format::Result;

/// The addresses of evenly spaced 4-byte records, so that a far read need not add up all lengths.
pub(super) type Checkpoints = Lazy<Buffer<u64>>;

/// How a file's bytes are found.
pub(super) enum Mapping {
    /// Nothing is stored: the file is empty, special or one hole.
    None,
    /// Adjacent blocks.
    Flat { block: u64 },
    /// The same, but the last block follows the inode.
    FlatInline { block: u64 },
    /// A table of equal chunks. See [`chunk_format`].
    Chunks { format: u16 },
    /// Compressed, with 8 bytes for each logical cluster.
    FullIndex(MapHeader),
    /// Compressed, with 2 or 4 bytes for each.
    CompactIndex(MapHeader),
    /// Compressed, with a record for each extent.
    Records(MapHeader, Checkpoints),
    /// All of it is in the packed inode.
    Fragment { at: u64 },
}

impl Mapping {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Flat { .. } => "flat",
            Self::FlatInline { .. } => "flat with inline tail",
            Self::Chunks { format } if format & chunk_format::INDEXES != 0 => "chunk indexes",
            Self::Chunks { .. } => "chunk block map",
            Self::FullIndex(_) => "full",
            Self::CompactIndex(_) => "compact",
            Self::Records(..) => "encoded extents",
            Self::Fragment { .. } => "fragment",
        }
    }
}

/// What is remembered of an EROFS inode.
pub struct Node {
    pub(super) size: u64,
    /// Where the xattrs end, and the index or the inline data starts.
    pub(super) body_at: u64,
    pub(super) xattrs_len: u32,
    /// Whether `body_at` is an offset in the metabox, rather than in the image.
    pub(super) in_metabox: bool,
    pub(super) mapping: Mapping,
}

impl Node {
    /// The first byte after the [`MapHeader`].
    #[inline]
    pub(super) fn index_at(&self) -> Result<u64> {
        align(self.body_at, MapHeader::LEN)?.plus(MapHeader::LEN)
    }
}
