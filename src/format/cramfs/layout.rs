// SPDX-License-Identifier: GPL-2.0

//! The superblock, inodes and block pointers, in either byte order.

use super::method::Method;
use crate::format::fields::{Checked, Endian, Fields};
use crate::format::{Error, Kind, Location, Result, RunningCrc, Signature, Source};

pub(super) const MAGIC: u32 = 0x28cd_3d45;
pub(super) const NAME_MAX: u32 = 252;
pub(super) const INODE_LEN: u32 = 12;
pub(super) const POINTER_LEN: u32 = 4;

/// The block is stored as it is.
pub(super) const POINTER_UNCOMPRESSED: u32 = 1 << 31;
/// The pointer is the block's start divided by 4, and not its end.
pub(super) const POINTER_DIRECT: u32 = 1 << 30;

const SUPERBLOCK_LEN: usize = 76;
/// The room that an image may leave before its superblock.
const BOOT_SECTOR: u32 = 512;
const SUPERBLOCK_OFFSETS: [u32; 2] = [0, BOOT_SECTOR];
const ROOT_INODE: u32 = 64;
const CRC_AT: u64 = 32;

const FLAG_VERSION_2: u32 = 0x1;
pub(super) const FLAG_HOLES: u32 = 0x100;
const FLAG_SHIFTED_ROOT: u32 = 0x400;
pub(super) const FLAG_EXTENDED_POINTERS: u32 = 0x800;
/// The low byte is for features that any reader may ignore.
const KNOWN_FLAGS: u32 = 0xffff;
/// OpenRG keeps a block size in bits 11 to 13, and a method in the two above. Linux has since given
/// bit 11 another meaning, so only the others show that an image is OpenRG's.
const OPENRG_FLAGS: u32 = 0xf000;

pub(super) const FEATURES: [(u32, &str); 5] = [
    (0x2, "sorted directories"),
    (FLAG_HOLES, "holes"),
    (0x200, "wrong signature"),
    (FLAG_SHIFTED_ROOT, "shifted root offset"),
    (FLAG_EXTENDED_POINTERS, "extended block pointers"),
];

pub(super) const SIGNATURE: Signature = Signature {
    magics: &[MAGIC.to_le_bytes(), MAGIC.to_be_bytes()],
    lead: |bytes| {
        let endian = match bytes.starts_with(&MAGIC.to_le_bytes()) {
            true => Endian::Little,
            false => Endian::Big,
        };
        let root = RawInode::parse(bytes.get(ROOT_INODE as usize..)?, endian).ok()?;
        // The root's entries follow the superblock, so they give away a boot sector before it.
        let padding = if root.offset > BOOT_SECTOR {
            BOOT_SECTOR
        } else {
            0
        };
        (root.kind() == Some(Kind::Directory)).then_some(padding.into())
    },
};

pub(super) struct Superblock {
    pub(super) endian: Endian,
    /// Where the root's inode is.
    pub(super) root: u32,
    pub(super) flags: u32,
    /// Version 1 has none.
    pub(super) totals: Option<Totals>,
    pub(super) label: [u8; 16],
    pub(super) uuid: [u8; 16],
}

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) size: u32,
    crc: u32,
    pub(super) edition: u32,
    pub(super) blocks: u32,
    pub(super) files: u32,
}

impl Superblock {
    pub(super) fn find(source: &impl Source) -> Result<Self> {
        for offset in SUPERBLOCK_OFFSETS {
            let endian = match source.read_array(offset.into()) {
                Ok(magic) if magic == MAGIC.to_le_bytes() => Endian::Little,
                Ok(magic) if magic == MAGIC.to_be_bytes() => Endian::Big,
                Ok(_) | Err(Error::Truncated) => continue,
                Err(error) => return Err(error),
            };
            source.require_len(u64::from(offset).plus(SUPERBLOCK_LEN as u64)?)?;
            return Self::parse(&source.read_array(offset.into())?, offset, endian);
        }
        Err(Error::Foreign)
    }

    fn parse(bytes: &[u8; SUPERBLOCK_LEN], offset: u32, endian: Endian) -> Result<Self> {
        let mut fields = Fields::new(bytes, endian);
        let size = fields.skip(4)?.u32()?;
        let flags = fields.u32()?;
        if flags & !KNOWN_FLAGS != 0 {
            return Err(Error::Unknown("cramfs flags", flags & !KNOWN_FLAGS));
        }
        // A reserved word, and the signature.
        fields.skip(20)?;
        let totals = Totals {
            size,
            crc: fields.u32()?,
            edition: fields.u32()?,
            blocks: fields.u32()?,
            files: fields.u32()?,
        };
        let label = fields.array()?;
        let contents = RawInode::parse(fields.rest(), endian)?.offset;
        let usual = SUPERBLOCK_OFFSETS.contains(&contents.wrapping_sub(SUPERBLOCK_LEN as u32));
        if contents != 0 && !usual && flags & FLAG_SHIFTED_ROOT == 0 {
            return Err(Error::Corrupt("root directory is in the wrong place"));
        }
        Ok(Self {
            endian,
            root: offset | ROOT_INODE,
            flags,
            totals: (flags & FLAG_VERSION_2 != 0).then_some(totals),
            label,
            uuid: crate::format::uuid::derive(&[bytes]),
        })
    }

    pub(super) fn is_openrg(&self) -> bool {
        self.flags & OPENRG_FLAGS != 0
    }

    /// The block size, if the flags are OpenRG's.
    pub(super) fn openrg_block_size(&self) -> u32 {
        4096 << ((self.flags >> 11) & 7)
    }

    /// `None` if the flags leave it open.
    pub(super) fn method(&self) -> Result<Option<Method>> {
        match (self.flags >> 14) & 3 {
            0 => Ok(None),
            1 => Ok(Some(Method::Zlib)),
            2 => Ok(Some(Method::Lzma)),
            method => Err(Error::Unknown("cramfs compression method", method)),
        }
    }

    /// Checks the CRC of all from the superblock on, in which the CRC itself counts as 0.
    pub(super) fn verify(&self, source: &impl Source, crc: RunningCrc<'_>) -> Result {
        /// An image ends in up to this many zeros, which whoever cut it out may have left behind.
        const PADDING: u64 = 4095;

        let Some(totals) = self.totals else {
            return Ok(());
        };
        let (start, end) = (u64::from(self.root & !ROOT_INODE), u64::from(totals.size));
        let stored_end = end.min(source.size(0).unwrap_or(0));
        if end.minus(stored_end)? > PADDING {
            return source.require_len(end);
        }
        crc(&source.read_array::<{ CRC_AT as usize }>(start)?);
        let mut found = crc(&[0; 4]);
        let mut at = start.plus(CRC_AT + 4)?;
        while at < stored_end {
            let chunk = source.stored(Location::main(at))?;
            let bytes = chunk
                .get(..stored_end.minus(at)?.narrow()?)
                .unwrap_or(&chunk);
            found = crc(bytes);
            at = at.plus(bytes.len() as u64)?;
        }
        if (at..end).fold(found, |_, _| crc(&[0])) == totals.crc {
            return Ok(());
        }
        source.require_len(end)?;
        Err(Error::Corrupt(
            "the checksum (CRC) of the whole image is wrong",
        ))
    }
}

/// An inode. Each but the root's is followed by its name, and so is also a directory entry.
#[derive(Clone, Copy)]
pub(super) struct RawInode {
    pub(super) mode: u16,
    pub(super) uid: u16,
    pub(super) gid: u8,
    /// With the NULs that pad it to a multiple of 4.
    pub(super) name_len: u8,
    /// For a device, its number.
    pub(super) size: u32,
    /// Where the entries or the block pointers are.
    pub(super) offset: u32,
}

impl RawInode {
    /// The fields are C bit fields, which a big-endian compiler fills from the top.
    #[inline]
    pub(super) fn parse(bytes: &[u8], endian: Endian) -> Result<Self> {
        let mut fields = Fields::new(bytes, endian);
        let (mode, uid) = (fields.u16()?, fields.u16()?);
        let (second, third) = (fields.u32()?, fields.u32()?);
        let (size, gid, name_words, offset_words) = match endian {
            Endian::Little => (second & 0xff_ffff, second >> 24, third & 0x3f, third >> 6),
            Endian::Big => (second >> 8, second & 0xff, third >> 26, third & 0x3ff_ffff),
        };
        Ok(Self {
            mode,
            uid,
            gid: gid as u8,
            name_len: (name_words << 2) as u8,
            size,
            offset: offset_words << 2,
        })
    }

    #[inline]
    pub(super) fn kind(&self) -> Option<Kind> {
        Kind::from_mode(self.mode).ok()
    }

    /// The inode number, given where the inode is.
    ///
    /// The C driver numbers anything with content by where the content is. Equal files share
    /// theirs, so here only directories are numbered that way.
    #[inline]
    pub(super) fn number(&self, at: u32) -> u64 {
        if self.kind() == Some(Kind::Directory) && self.size != 0 {
            self.offset.into()
        } else {
            (at | 1).into()
        }
    }
}

/// The bytes of a directory, or the block pointers and the length of a file.
#[derive(Clone, Copy, Default)]
pub(super) struct Content {
    pub(super) offset: u32,
    pub(super) size: u32,
}

impl Content {
    /// What the inode at `at` holds.
    pub(super) fn of(inode: &RawInode, at: u32) -> Result<Self> {
        let kind = Kind::from_mode(inode.mode)?;
        if inode.size == 0 || !matches!(kind, Kind::File | Kind::Directory | Kind::Symlink) {
            return Ok(Self::default());
        }
        if inode.offset == 0 {
            return Err(Error::Corrupt("inode has a size but no data"));
        }
        // Every writer puts a directory's entries after its inode, which rules out cycles.
        if kind == Kind::Directory && inode.offset <= at {
            return Err(Error::Corrupt("directory points backwards, as in a cycle"));
        }
        Ok(Self {
            offset: inode.offset,
            size: inode.size,
        })
    }
}
