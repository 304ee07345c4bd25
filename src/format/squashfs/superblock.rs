// SPDX-License-Identifier: GPL-2.0

//! Recognises an image, and validates its superblock.

use super::layout;
use super::legacy::{self, v1, v2, v3};
use super::records::{Superblock, Version, NO_TABLE};
use crate::format::fields::{Checked, Endian, Fields};
use crate::format::window::Window;
use crate::format::{uuid, Error, Fact, FactSink, Location, Result, Signature, Source, Warnings};

/// Magics as a little-endian image has them. A big-endian image has them reversed.
const STANDARD_MAGIC: [u8; 4] = *b"hsqs";
const SQLZMA_MAGIC: [u8; 4] = *b"shsq";
const MAGICS: [[u8; 4]; 8] = [
    STANDARD_MAGIC,
    reversed(STANDARD_MAGIC),
    SQLZMA_MAGIC,
    reversed(SQLZMA_MAGIC),
    *b"hsqt",
    *b"tqsh",
    *b"zlqs",
    *b"sqlz",
];

/// `mksquashfs -stream` cannot seek back, so it starts with this and ends with the superblock.
const STREAMED_MAGIC: [u8; 4] = *b"HSQS";

/// How far from the end of its source that superblock may be. A disk adds zeros after it.
const STREAMED_TAIL: u64 = 64 << 10;

/// mksquashfs pads an image to a multiple of this, unless it is told not to.
const PADDING: u64 = 4096;

/// Where every version has its major number.
const VERSION_AT: u64 = 28;

pub const SIGNATURES: [Signature; 2] = [
    Signature {
        magics: &MAGICS,
        lead: |bytes| {
            let major = bytes.get(VERSION_AT as usize..)?;
            matches!(major, [1..=4, 0, ..] | [0, 1..=4, ..]).then_some(0)
        },
    },
    Signature {
        magics: &[STREAMED_MAGIC],
        lead: |bytes| is_blank_after_magic(bytes.get(..layout::SUPERBLOCK_LEN)?).then_some(0),
    },
];

const fn reversed([a, b, c, d]: [u8; 4]) -> [u8; 4] {
    [d, c, b, a]
}

fn is_either_way(found: [u8; 4], magic: [u8; 4]) -> bool {
    found == magic || found == reversed(magic)
}

/// That tells the first superblock of a streamed image from text that starts alike.
fn is_blank_after_magic(superblock: &[u8]) -> bool {
    superblock.iter().skip(4).all(|&byte| byte == 0)
}

/// Metadata positions keep 16 bits for the offset in a block.
const IMAGE_MAX: u64 = 1 << 48;

/// Where the superblock of a streamed image is: just after the bytes that it says are used.
#[cold]
#[inline(never)]
fn find_streamed(source: &impl Source, size: u64) -> Result<u64> {
    const LEN: usize = layout::SUPERBLOCK_LEN;

    source.require_len((2 * LEN) as u64)?;
    let mut window = Window::new(source);
    if !is_blank_after_magic(window.bytes(0, LEN)?) {
        return Err(Error::Foreign);
    }
    let start = size.saturating_sub(STREAMED_TAIL);
    let tail = window.bytes(start, size.minus(start)?.narrow()?)?;
    for (within, bytes) in tail.windows(LEN).enumerate().rev() {
        if bytes.starts_with(&STANDARD_MAGIC) {
            let at = start.plus(within as u64)?;
            let used = layout::superblock(bytes, Endian::Little)?.bytes_used;
            if at == used || Some(at) == used.checked_next_multiple_of(PADDING) {
                return Ok(at);
            }
        }
    }
    if size % PADDING == 0 {
        source.require_len(size.plus(LEN as u64)?)?;
    }
    Err(Error::Corrupt(
        "no superblock ends this streamed image: it is truncated, or much follows it",
    ))
}

impl Superblock {
    /// The superblock, and the UUID that is derived from it.
    #[inline(never)]
    pub fn read(source: &impl Source) -> Result<(Self, [u8; 16])> {
        let size = source.size(0).unwrap_or(0);
        let magic = if size < 4 {
            [0; 4]
        } else {
            source.read_array(0)?
        };
        let at = match magic {
            STREAMED_MAGIC => find_streamed(source, size)?,
            _ if MAGICS.contains(&magic) => 0,
            _ => return Err(Error::Foreign),
        };
        source.require_len(v1::SUPERBLOCK_LEN as u64)?;
        // Vendors' magics do not always follow the byte order, but the version does.
        let major: [u8; 2] = source.read_array(at.plus(VERSION_AT)?)?;
        let endian = if major[0] == 0 {
            Endian::Big
        } else {
            Endian::Little
        };
        let (version, len) = match Fields::new(&major, endian).u16()? {
            1 => (Version::V1, v1::SUPERBLOCK_LEN),
            2 => (Version::V2, v2::SUPERBLOCK_LEN),
            3 => (Version::V3, v3::SUPERBLOCK_LEN),
            4 => (Version::V4, layout::SUPERBLOCK_LEN),
            major => return Err(Error::Unknown("major version", major.into())),
        };
        let mut bytes = [0; v3::SUPERBLOCK_LEN];
        let bytes = bytes.get_mut(..len).ok_or(Error::Truncated)?;
        let end = at.plus(len as u64)?;
        source.require_len(end)?;
        source.read(Location::main(at), bytes)?;
        let mut superblock = match version {
            Version::V4 => layout::superblock(bytes, endian)?,
            _ => legacy::superblock(bytes, version, endian)?,
        };
        superblock.quirks.streamed_len = (at != 0).then_some(end);
        superblock.mend(size);
        superblock.validate(source)?;
        Ok((superblock, uuid::derive(&[bytes])))
    }

    /// Whether this is the one layout that today's tools write.
    pub fn is_standard(&self) -> bool {
        self.magic == STANDARD_MAGIC && self.version == Version::V4 && self.endian == Endian::Little
    }

    pub fn has_sqlzma_magic(&self) -> bool {
        is_either_way(self.magic, SQLZMA_MAGIC)
    }

    /// Does without fields that are wrong, where reading does not need them.
    fn mend(&mut self, size: u64) {
        // Realtek's packer puts a length for its boot loader in place of version 2's size.
        if self.version != Version::V4 {
            let (stated, end) = (self.bytes_used, legacy::end_of_ids(self));
            if end <= size && !(end..=size).contains(&stated) {
                self.quirks.wrong_size = Some(stated);
                self.bytes_used = end;
            } else if stated <= self.id_table {
                self.bytes_used = end;
            }
        }
        if self.export_table != NO_TABLE && !self.holds_table(self.export_table, self.inodes, 8) {
            self.quirks.lost_exports = true;
            self.export_table = NO_TABLE;
        }
    }

    pub fn oddities(&self, warn: Warnings<'_>) {
        if let Some(stated) = self.quirks.wrong_size {
            let end = self.bytes_used;
            warn(&format_args!(
                "the superblock gives a size of {stated} bytes, but the tables end at {end}"
            ));
        }
        if self.quirks.lost_exports {
            warn(&"the export table does not fit the image");
        }
    }

    fn validate(&self, source: &impl Source) -> Result {
        let is_old = self.version != Version::V4;
        if !is_old && self.minor != 0 && self.minor != legacy::MINOR_LZMA {
            return Err(Error::Unknown("minor version", self.minor.into()));
        }
        let block_logs = if is_old { 9..=20 } else { 12..=20 };
        if !block_logs.contains(&self.block_log) || self.block_size != 1 << self.block_log {
            return Err(Error::Corrupt("invalid block size"));
        }
        source.require_len(self.bytes_used)?;
        if self.bytes_used > IMAGE_MAX {
            return Err(Error::Limit("image larger than 256 TiB"));
        }
        if self.inode_table == 0
            || self.inode_table >= self.directory_table
            || self.directory_table > self.bytes_used
        {
            return Err(Error::Corrupt("inode or directory table is out of place"));
        }
        let holds_ids = if is_old {
            self.id_table < self.bytes_used
        } else {
            self.ids != 0 && self.holds_table(self.id_table, self.ids.into(), 4)
        };
        if !holds_ids {
            return Err(Error::Corrupt("id table does not fit the image"));
        }
        if self.fragments != 0
            && !self.holds_table(self.fragment_table, self.fragments, self.fragment_len())
        {
            return Err(Error::Corrupt("fragment table does not fit the image"));
        }
        Ok(())
    }

    /// Bytes in a stored image offset.
    #[inline]
    pub fn offset_len(&self) -> u32 {
        if self.version == Version::V2 {
            4
        } else {
            8
        }
    }

    /// Bytes in an entry of the fragment table.
    #[inline]
    pub fn fragment_len(&self) -> u32 {
        if self.version == Version::V2 {
            8
        } else {
            16
        }
    }

    /// Whether the image has room at `start` for the pointers to a table's metadata blocks.
    pub fn holds_table(&self, start: u64, entries: u32, entry_len: u32) -> bool {
        let len = u64::from(entries).saturating_mul(entry_len.into());
        let pointers = len.div_ceil(super::position::BLOCK_LEN.into());
        start.saturating_add(pointers.saturating_mul(self.offset_len().into())) <= self.bytes_used
    }

    /// Refuses stored bytes that are not part of the filesystem.
    #[inline]
    pub fn check_range(&self, start: u64, len: u32) -> Result {
        if start.plus(len.into())? > self.bytes_used {
            return Err(Error::Corrupt("block lies outside the filesystem"));
        }
        Ok(())
    }

    /// How many data blocks `len` bytes take.
    #[inline]
    pub fn blocks_for(&self, len: u64) -> u64 {
        len.saturating_add(self.block_size.saturating_sub(1).into()) >> self.block_log
    }

    pub fn facts(&self, tell: FactSink<'_>) {
        tell(Fact::Version(&format_args!(
            "{}.{}",
            self.version as u8, self.minor
        )));
        tell(Fact::ByteOrder(self.endian));
        tell(Fact::Text("magic", &self.magic.escape_ascii()));
        if !is_either_way(self.magic, STANDARD_MAGIC) {
            tell(Fact::Variant(&format_args!(
                "vendor magic {}",
                self.magic.escape_ascii()
            )));
        }
        if self.quirks.streamed_len.is_some() {
            tell(Fact::Variant(&"streamed: the superblock is at the end"));
        }
        tell(Fact::Time("created", self.created));
        tell(Fact::Number("fragments", self.fragments.into()));
        for (bit, name) in layout::FLAG_NAMES.iter().enumerate() {
            if (self.flags >> bit) & 1 != 0 {
                tell(Fact::Feature(name));
            }
        }
        if self.xattr_table != NO_TABLE {
            tell(Fact::Feature("xattrs"));
        }
    }
}
