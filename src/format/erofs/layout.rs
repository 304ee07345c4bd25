// SPDX-License-Identifier: GPL-2.0

//! The on-disk records and flags. Everything is little-endian.

use crate::format::fields::{Checked, Fields};
use crate::format::Result;

pub(super) const MAGIC: u32 = 0xe0f5_e1e2;
pub(super) const SUPERBLOCK_AT: u64 = 1024;
/// Where the superblock has the logarithm of the block size.
pub(super) const BLOCK_BITS_AT: usize = 12;
pub(super) const SUPERBLOCK_LEN: usize = 128;
/// The superblock grows in slots of this size. The first starts with the metabox's nid.
pub(super) const SUPERBLOCK_SLOT_LEN: u64 = 16;
pub(super) const DEVICE_SLOT_LEN: u64 = 128;
/// A nid counts slots of this size.
pub(super) const INODE_SLOT_LEN: usize = 32;
pub(super) const EXTENDED_INODE_LEN: usize = 64;
pub(super) const NID_IN_METABOX: u64 = 1 << 63;
pub(super) const DIRENT_LEN: usize = 12;
pub(super) const NAME_MAX: usize = 255;
pub(super) const XATTR_HEADER_LEN: u32 = 12;
pub(super) const PCLUSTER_MAX: u32 = 1 << 20;
/// The block number of a hole, where block numbers have 32 bits.
pub(super) const NO_BLOCK_32: u64 = (1 << 32) - 1;
/// The same where they have 48.
pub(super) const NO_BLOCK_48: u64 = (1 << 48) - 1;

/// Features that a reader may ignore.
pub(super) mod compat {
    pub(crate) const CHECKSUM: u32 = 0x01;
    pub(crate) const XATTR_FILTER: u32 = 0x04;
    pub(crate) const SHARED_XATTRS_IN_METABOX: u32 = 0x08;
    pub(crate) const PLAIN_XATTR_PREFIXES: u32 = 0x10;
    pub(crate) const FINGERPRINTS: u32 = 0x20;

    pub(crate) const NAMES: &[(u32, &str)] = &[
        (CHECKSUM, "sb_csum"),
        (0x02, "mtime"),
        (XATTR_FILTER, "xattr_filter"),
        (SHARED_XATTRS_IN_METABOX, "shared_ea_in_metabox"),
        (PLAIN_XATTR_PREFIXES, "plain_xattr_pfx"),
        (FINGERPRINTS, "ishare_xattrs"),
    ];
}

/// Features that a reader must know. Some share a bit.
pub(super) mod incompat {
    pub(crate) const ZERO_PADDING: u32 = 0x001;
    pub(crate) const CONFIGS: u32 = 0x002;
    pub(crate) const BIG_PCLUSTER: u32 = 0x002;
    pub(crate) const DEVICE_TABLE: u32 = 0x008;
    pub(crate) const FRAGMENTS: u32 = 0x020;
    pub(crate) const WIDE_ADDRESSES: u32 = 0x080;
    pub(crate) const METABOX: u32 = 0x100;
    pub(crate) const KNOWN: u32 = 0x1ff;

    pub(crate) const NAMES: &[(u32, &str)] = &[
        (ZERO_PADDING, "0padding"),
        (CONFIGS, "compr_cfgs/big_pcluster"),
        (0x004, "chunked_file"),
        (DEVICE_TABLE, "device_table/compr_head2"),
        (0x010, "ztailpacking"),
        (FRAGMENTS, "fragments/dedupe"),
        (0x040, "xattr_prefixes"),
        (WIDE_ADDRESSES, "48bit"),
        (METABOX, "metabox"),
    ];
}

/// The first field of an inode.
pub(super) mod inode_format {
    pub(crate) const EXTENDED: u16 = 0x01;
    /// In a compact inode of a non-directory, the link count's field holds high address bits.
    pub(crate) const ONE_LINK: u16 = 0x10;
    pub(crate) const KNOWN: u16 = 0x1f;

    // Bits 1 to 3.
    pub(crate) const FLAT: u16 = 0;
    pub(crate) const FULL_INDEX: u16 = 1;
    pub(crate) const FLAT_INLINE: u16 = 2;
    pub(crate) const COMPACT_INDEX: u16 = 3;
    pub(crate) const CHUNKS: u16 = 4;
}

/// What a chunk-based inode has in place of a block number.
pub(super) mod chunk_format {
    /// The logarithm of the blocks in a chunk.
    pub(crate) const BITS: u16 = 0x1f;
    pub(crate) const INDEXES: u16 = 0x20;
    pub(crate) const WIDE_ADDRESSES: u16 = 0x40;
    pub(crate) const KNOWN: u16 = 0x7f;
}

/// The flags of a [`MapHeader`].
pub(super) mod advice {
    /// With a compact index.
    pub(crate) const TWO_BYTE_PACKS: u16 = 0x01;
    /// With a full index: encoded extents replace it, and bits 1 and 2 give their size.
    pub(crate) const RECORDS: u16 = 0x01;
    pub(crate) const BIG_FIRST: u16 = 0x02;
    pub(crate) const BIG_SECOND: u16 = 0x04;
    pub(crate) const BIG: u16 = BIG_FIRST | BIG_SECOND;
    pub(crate) const INLINE_TAIL: u16 = 0x08;
    pub(crate) const INTERLACED: u16 = 0x10;
    pub(crate) const FRAGMENT_TAIL: u16 = 0x20;
}

/// The index entry of a logical cluster.
pub(super) mod lcluster {
    pub(crate) const TYPE: u16 = 3;
    pub(crate) const PLAIN: u16 = 0;
    pub(crate) const FIRST_ALGORITHM: u16 = 1;
    pub(crate) const CONTINUATION: u16 = 2;

    pub(crate) const HOLE: u16 = 1 << 14;
    pub(crate) const PARTIAL: u16 = 1 << 15;
    /// In the entry after a head: the distance back is 1, and the field counts stored blocks.
    pub(crate) const BLOCK_COUNT: u16 = 1 << 11;
}

/// The first field of an encoded extent.
pub(super) mod record {
    pub(crate) const STORED_LEN: u32 = (1 << 21) - 1;
    pub(crate) const PARTIAL: u32 = 1 << 27;
    /// The bits from here up are 0 for plain data, or one more than the algorithm.
    pub(crate) const ALGORITHM_SHIFT: u32 = 28;
}

/// Joins the halves of a number that grew after the format was laid out.
#[inline]
pub(super) fn join(high: impl Into<u64>, low: u32) -> u64 {
    (high.into() << 32) | u64::from(low)
}

/// The fields of the superblock that a reader needs.
pub(super) struct Superblock {
    pub(super) checksum: u32,
    pub(super) compat: u32,
    pub(super) incompat: u32,
    pub(super) block_bits: u8,
    pub(super) extra_slots: u8,
    pub(super) root_nid: u64,
    pub(super) packed_nid: u64,
    pub(super) inodes: u64,
    pub(super) blocks: u64,
    /// The times of compact inodes count from here.
    pub(super) epoch: u64,
    pub(super) epoch_nanoseconds: u32,
    pub(super) inodes_block: u32,
    pub(super) xattrs_block: u32,
    pub(super) uuid: [u8; 16],
    pub(super) label: [u8; 16],
    /// A bit for each algorithm; without [`incompat::CONFIGS`], LZ4's match distance.
    pub(super) algorithms: u16,
    pub(super) extra_devices: u16,
    pub(super) first_device_slot: u16,
    pub(super) directory_block_bits: u8,
    pub(super) prefix_count: u8,
    /// In units of 4 bytes.
    pub(super) prefixes_at: u32,
    /// Only version 0 of the xattr name filter is defined.
    pub(super) filter_version: u8,
    /// With [`compat::FINGERPRINTS`], the long prefix that is the whole name of their xattr.
    pub(super) fingerprint_prefix: u8,
}

impl Superblock {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let mut fields = Fields::little(bytes);
        let mut this = Self {
            checksum: fields.skip(4)?.u32()?,
            compat: fields.u32()?,
            block_bits: fields.u8()?,
            extra_slots: fields.u8()?,
            root_nid: fields.u16()?.into(),
            inodes: fields.u64()?,
            epoch: fields.u64()?,
            epoch_nanoseconds: fields.u32()?,
            blocks: fields.u32()?.into(),
            inodes_block: fields.u32()?,
            xattrs_block: fields.u32()?,
            uuid: fields.array()?,
            label: fields.array()?,
            incompat: fields.u32()?,
            algorithms: fields.u16()?,
            extra_devices: fields.u16()?,
            first_device_slot: fields.u16()?,
            directory_block_bits: fields.u8()?,
            prefix_count: fields.u8()?,
            prefixes_at: fields.u32()?,
            packed_nid: fields.u64()?,
            filter_version: fields.u8()?,
            fingerprint_prefix: fields.u8()?,
        };
        let wide_root_nid = fields.skip(6)?.u64()?;
        if this.has(incompat::WIDE_ADDRESSES) && wide_root_nid != 0 {
            // The narrow field then holds the high bits of the block count.
            this.blocks |= this.root_nid << 32;
            this.root_nid = wide_root_nid;
        }
        if !this.has(incompat::DEVICE_TABLE) {
            this.extra_devices = 0;
        }
        Ok(this)
    }

    /// The bytes that the main device should have.
    pub(super) fn image_len(&self) -> u64 {
        self.blocks.saturating_mul(self.block_size().into())
    }

    /// Whether an [`incompat`] feature is on.
    #[inline]
    pub(super) fn has(&self, feature: u32) -> bool {
        self.incompat & feature != 0
    }

    #[inline]
    pub(super) fn block_size(&self) -> u32 {
        1 << self.block_bits
    }

    /// The bytes in `blocks` blocks.
    #[inline]
    pub(super) fn bytes(&self, blocks: u64) -> Result<u64> {
        blocks.times(self.block_size().into())
    }

    /// How far `offset` is into its block.
    #[inline]
    pub(super) fn within_block(&self, offset: u64) -> u32 {
        offset as u32 & !(u32::MAX << self.block_bits)
    }

    /// The `st_ino` of a nid. The metabox's flag moves to bit 31, which keeps the numbers small.
    #[inline]
    pub(super) fn inode_number(&self, nid: u64) -> u64 {
        if !self.has(incompat::METABOX) {
            return nid;
        }
        (nid >> 31 << 32) | (nid >> 63 << 31) | (nid & 0x7fff_ffff)
    }
}

/// A compact or an extended inode.
pub(super) struct RawInode {
    pub(super) format: u16,
    /// 0, or one more than the 4-byte words that follow the xattr header.
    pub(super) xattr_words: u16,
    pub(super) mode: u16,
    pub(super) links: u32,
    pub(super) size: u64,
    /// The first block, the count of compressed blocks, the device number or the chunk format.
    pub(super) data: u32,
    /// Bits 32 to 47 of the first two of those, if this inode has room for them.
    pub(super) data_high: Option<u16>,
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) seconds: u64,
    pub(super) nanoseconds: u32,
}

impl RawInode {
    #[inline]
    pub(super) fn parse_compact(bytes: &[u8], superblock: &Superblock) -> Result<Self> {
        let mut fields = Fields::little(bytes);
        let (format, xattr_words, mode) = (fields.u16()?, fields.u16()?, fields.u16()?);
        let links_or_high = fields.u16()?;
        let is_directory = mode >> 12 == 4;
        let one_link = format & inode_format::ONE_LINK != 0 && !is_directory;
        Ok(Self {
            format,
            xattr_words,
            mode,
            links: if one_link { 1 } else { links_or_high.into() },
            data_high: one_link.then_some(links_or_high),
            size: fields.u32()?.into(),
            seconds: superblock.epoch.wrapping_add(fields.u32()?.into()),
            nanoseconds: superblock.epoch_nanoseconds,
            data: fields.u32()?,
            uid: fields.skip(4)?.u16()?.into(),
            gid: fields.u16()?.into(),
        })
    }

    #[inline]
    pub(super) fn parse_extended(bytes: &[u8]) -> Result<Self> {
        let mut fields = Fields::little(bytes);
        Ok(Self {
            format: fields.u16()?,
            xattr_words: fields.u16()?,
            mode: fields.u16()?,
            data_high: Some(fields.u16()?),
            size: fields.u64()?,
            data: fields.u32()?,
            uid: fields.skip(4)?.u32()?,
            gid: fields.u32()?,
            seconds: fields.u64()?,
            nanoseconds: fields.u32()?,
            links: fields.u32()?,
        })
    }
}

/// The 8 bytes before a compressed file's index. Its fields overlap.
#[derive(Clone, Copy)]
pub(super) struct MapHeader(pub(super) u64);

impl MapHeader {
    pub(super) const LEN: u64 = 8;

    /// Where the file is in the packed inode, if all of it is there. No other field counts then.
    pub(super) fn whole_fragment(self) -> Option<u64> {
        (self.0 >> 63 != 0).then_some(self.0 & (u64::MAX >> 1))
    }

    /// The low half of the tail's offset in the packed inode.
    pub(super) fn fragment_at(self) -> u32 {
        self.0 as u32
    }

    /// The stored length of an inline tail.
    pub(super) fn inline_len(self) -> u16 {
        (self.0 >> 16) as u16
    }

    pub(super) fn advice(self) -> u16 {
        (self.0 >> 32) as u16
    }

    /// Whether any of the [`advice`] `flags` is set.
    pub(super) fn advises(self, flags: u16) -> bool {
        self.advice() & flags != 0
    }

    pub(super) fn first_algorithm(self) -> u8 {
        (self.0 >> 48) as u8 & 0xf
    }

    pub(super) fn second_algorithm(self) -> u8 {
        (self.0 >> 52) as u8 & 0xf
    }

    /// The logarithm of a logical cluster's size: at most 31.
    pub(super) fn cluster_bits(self, superblock: &Superblock) -> u8 {
        superblock
            .block_bits
            .saturating_add((self.0 >> 56) as u8 & 0xf)
    }

    /// The size of an encoded extent: 4, 8, 16 or 32.
    pub(super) fn record_len(self) -> u64 {
        4 << ((self.advice() >> 1) & 3)
    }

    /// How many encoded extents there are, if they have 16 bytes or more.
    pub(super) fn record_count(self) -> u64 {
        join(self.0 >> 48, self.0 as u32)
    }
}
