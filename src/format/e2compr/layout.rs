// SPDX-License-Identifier: GPL-2.0

//! Where ext2 keeps its fields, and what their bits mean. Everything is little-endian.

use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Result};

/// The `u16` at `offset` of a record.
#[inline]
pub fn u16_at(record: &[u8], offset: usize) -> Result<u16> {
    Fields::little(record).skip(offset)?.u16()
}

/// The `u32` at `offset` of a record.
#[inline]
pub fn u32_at(record: &[u8], offset: usize) -> Result<u32> {
    Fields::little(record).skip(offset)?.u32()
}

/// Defines a module of documented constants of one type.
macro_rules! constants {
    ($(#[$doc:meta] $module:ident: $type:ty { $($name:ident = $value:expr,)* })*) => {$(
        #[$doc]
        pub mod $module {$(
            #[doc = concat!("`", stringify!($name), "`.")]
            pub const $name: $type = $value;
        )*}
    )*};
}

constants! {
    /// Offsets in the superblock, named after the `s_` fields.
    superblock: usize {
        INODES_COUNT = 0,
        BLOCKS_COUNT = 4,
        R_BLOCKS_COUNT = 8,
        FREE_BLOCKS_COUNT = 12,
        FREE_INODES_COUNT = 16,
        FIRST_DATA_BLOCK = 20,
        LOG_BLOCK_SIZE = 24,
        BLOCKS_PER_GROUP = 32,
        INODES_PER_GROUP = 40,
        MAGIC = 56,
        STATE = 58,
        REV_LEVEL = 76,
        FIRST_INO = 84,
        INODE_SIZE = 88,
        BLOCK_GROUP_NR = 90,
        FEATURE_COMPAT = 92,
        FEATURE_INCOMPAT = 96,
        FEATURE_RO_COMPAT = 100,
        UUID = 104,
        VOLUME_NAME = 120,
        ALGORITHM_USAGE_BITMAP = 200,
        RESERVED_GDT_BLOCKS = 206,
        HASH_SEED = 236,
        FIRST_META_BG = 260,
        FLAGS = 352,
        OVERHEAD_CLUSTERS = 584,
        BACKUP_BGS = 588,
    }
    /// Offsets in a group descriptor, named after the `bg_` fields.
    descriptor: usize {
        BLOCK_BITMAP = 0,
        INODE_BITMAP = 4,
        INODE_TABLE = 8,
        FREE_BLOCKS_COUNT = 12,
        FREE_INODES_COUNT = 14,
    }
    /// Offsets in an inode, named after the `i_` fields.
    inode: usize {
        MODE = 0,
        UID = 2,
        SIZE = 4,
        ATIME = 8,
        CTIME = 12,
        MTIME = 16,
        GID = 24,
        LINKS_COUNT = 26,
        BLOCKS = 28,
        FLAGS = 32,
        BLOCK = 40,
        FILE_ACL = 104,
        SIZE_HIGH = 108,
        BLOCKS_HIGH = 116,
        UID_HIGH = 120,
        GID_HIGH = 122,
        EXTRA_ISIZE = 128,
        CTIME_EXTRA = 132,
        MTIME_EXTRA = 136,
        ATIME_EXTRA = 140,
    }
    /// Bits of `i_flags`. ext4 gives several of them other meanings.
    flag: u32 {
        COMPR = 0x4,
        DIRTY = 0x100,
        COMPRBLK = 0x200,
        NOCOMPR = 0x400,
        ECOMPR = 0x800,
        INDEX = 0x1000,
        HUGE_FILE = 0x4_0000,
        EXTENTS = 0x8_0000,
        USER_VISIBLE = 0x3_dfff,
        CLUSTER_BITS_SHIFT = 23,
        METHOD_SHIFT = 26,
        CLUSTER_BITS_AND_METHOD = 0xff << CLUSTER_BITS_SHIFT,
    }
    /// Bits of the three feature words.
    feature: u32 {
        COMPAT_RESIZE_INODE = 0x10,
        COMPAT_DIR_INDEX = 0x20,
        COMPAT_SPARSE_SUPER2 = 0x200,
        INCOMPAT_COMPRESSION = 0x1,
        INCOMPAT_FILETYPE = 0x2,
        INCOMPAT_META_BG = 0x10,
        INCOMPAT_CSUM_SEED = 0x2000,
        RO_COMPAT_SPARSE_SUPER = 0x1,
        RO_COMPAT_HUGE_FILE = 0x8,
        RO_COMPAT_METADATA_CSUM = 0x400,
    }
}

/// `s_magic`.
pub const MAGIC: u16 = 0xef53;
/// Where the superblock is.
pub const SUPERBLOCK_OFFSET: u64 = 1024;
/// Bytes in the superblock.
pub const SUPERBLOCK_LEN: usize = 1024;
/// Bytes in a group descriptor.
pub const DESCRIPTOR_LEN: u32 = 32;
/// The root directory's inode.
pub const ROOT: u32 = 2;
/// The first inode that is not reserved, in revision 0.
pub const OLD_FIRST_INODE: u32 = 11;
/// Bytes in an inode of revision 0.
pub const OLD_INODE_LEN: u16 = 128;
/// Bytes in a slot, which holds a block number.
pub const SLOT_LEN: usize = 4;
/// Slots in the inode that name data blocks. Three that name indirect blocks follow.
pub const DIRECT_SLOTS: u32 = 12;
/// What fills the slots that a compressed cluster does not need.
pub const CLUSTER_MARK: u32 = u32::MAX;

/// The features that are read: an index into the three words, a bit, and `mke2fs`'s name for it.
pub const FEATURES: [(usize, u32, &str); 9] = [
    (0, 0x4, "has_journal"),
    (0, 0x8, "ext_attr"),
    (0, feature::COMPAT_RESIZE_INODE, "resize_inode"),
    (0, feature::COMPAT_DIR_INDEX, "dir_index"),
    (1, feature::INCOMPAT_COMPRESSION, "compression"),
    (1, feature::INCOMPAT_FILETYPE, "filetype"),
    (1, feature::INCOMPAT_META_BG, "meta_bg"),
    (2, feature::RO_COMPAT_SPARSE_SUPER, "sparse_super"),
    (2, 0x2, "large_file"),
];

/// The features that are read too, but that a writer would have to keep right.
pub const READ_ONLY_FEATURES: [(usize, u32, &str); 10] = [
    (0, feature::COMPAT_SPARSE_SUPER2, "sparse_super2"),
    (2, feature::RO_COMPAT_HUGE_FILE, "huge_file"),
    (2, 0x10, "uninit_bg"),
    (2, 0x20, "dir_nlink"),
    (2, 0x40, "extra_isize"),
    (2, 0x100, "quota"),
    (2, feature::RO_COMPAT_METADATA_CSUM, "metadata_csum"),
    (1, feature::INCOMPAT_CSUM_SEED, "metadata_csum_seed"),
    (2, 0x2000, "project"),
    (2, 0x8000, "verity"),
];

/// The features that are refused.
pub const REFUSED_FEATURES: [(usize, u32, &str); 13] = [
    (1, 0x40, "ext4 extents"),
    (1, 0x4, "a journal that needs replay (needs_recovery)"),
    (1, 0x8, "an external journal device (journal_dev)"),
    (1, 0x80, "ext4 64bit"),
    (1, 0x100, "ext4 mmp"),
    (1, 0x200, "ext4 flex_bg"),
    (1, 0x400, "ext4 ea_inode"),
    (1, 0x1000, "ext4 dirdata"),
    (1, 0x4000, "ext4 large_dir"),
    (1, 0x8000, "ext4 inline_data"),
    (1, 0x1_0000, "ext4 encrypt"),
    (1, 0x2_0000, "ext4 casefold"),
    (2, 0x200, "ext4 bigalloc"),
];

/// Divides an inode into the fields that it has and the spare room after them.
pub(super) fn split_inode(raw: &[u8]) -> Result<(&[u8], &[u8])> {
    let extra = u16_at(raw, inode::EXTRA_ISIZE).unwrap_or(0);
    raw.split_at_checked(usize::from(extra).plus(OLD_INODE_LEN.into())?)
        .ok_or(Error::Corrupt("inode's extra fields are too long"))
}
