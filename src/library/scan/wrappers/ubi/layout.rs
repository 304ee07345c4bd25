// SPDX-License-Identifier: GPL-2.0

//! The two headers of an erase block, and the volume table. They are big-endian.

use std::sync::LazyLock;

use crate::format::fields::{Endian, Fields};
use crate::format::{foreign, Error, Result};
use crate::scan::wrappers::checksum::crc32;

pub const HEADER_LEN: usize = 64;
pub const RECORD_LEN: usize = 172;
pub const MAX_VOLUMES: usize = 128;

/// The internal volume whose two blocks each hold the volume table.
pub const LAYOUT_VOLUME: u32 = 0x7fff_efff;

const VERSION: u8 = 1;
const STATIC: u8 = 2;

/// UBI leaves out the CRC's last inversion.
pub fn checksum(bytes: &[u8]) -> u32 {
    !crc32(&[bytes])
}

/// The bits in which a header's checksum is wrong.
fn mismatch(header: &[u8; HEADER_LEN]) -> u32 {
    let [body @ .., a, b, c, d] = header;
    checksum(body) ^ u32::from_be_bytes([*a, *b, *c, *d])
}

fn flipped(mut header: [u8; HEADER_LEN], bit: usize) -> [u8; HEADER_LEN] {
    header[bit / 8] ^= 1 << (bit % 8);
    header
}

/// The fields of the first `len` bytes, if the checksum that ends those is right.
fn checked(bytes: &[u8], len: usize) -> Result<Fields<'_>> {
    match bytes.get(..len).and_then(<[u8]>::split_last_chunk) {
        Some((body, &crc)) if checksum(body) == u32::from_be_bytes(crc) => {
            Ok(Fields::new(body, Endian::Big))
        }
        _ => Err(Error::Foreign),
    }
}

/// What every erase block of one image starts with, but for its count of erasures.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct EraseHeader {
    pub volume_header_at: u64,
    pub data_at: u64,
    image: u32,
}

impl EraseHeader {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        if !matches!(bytes.strip_prefix(foreign::UBI.bytes), Some([VERSION, ..])) {
            return Err(Error::Foreign);
        }
        let mut fields = checked(bytes, HEADER_LEN)?;
        Ok(Self {
            volume_header_at: fields.skip(16)?.u32()?.into(),
            data_at: fields.u32()?.into(),
            image: fields.u32()?,
        })
    }

    /// Whether the two may be of one image. Older writers leave its number at 0.
    pub fn matches(&self, other: &Self) -> bool {
        (self.volume_header_at, self.data_at) == (other.volume_header_at, other.data_at)
            && (self.image == other.image || self.image == 0 || other.image == 0)
    }
}

/// Says which block of which volume an erase block holds.
#[derive(Clone, Copy)]
pub struct VolumeHeader {
    pub is_static: bool,
    /// Whether it was copied from another erase block, which a loss of power may have cut short.
    pub is_copy: bool,
    pub volume: u32,
    pub number: u32,
    /// The bytes that `data_crc` covers, in a static volume or a copy.
    pub data_len: u32,
    /// How many blocks a static volume has.
    pub used_blocks: u32,
    /// The bytes at the end of each block that the volume's alignment leaves unused.
    pub padding: u32,
    pub data_crc: u32,
    /// Of two erase blocks for one place, the newer has the higher one.
    pub sequence: u64,
}

impl VolumeHeader {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        if !bytes.starts_with(&[b'U', b'B', b'I', b'!', VERSION]) {
            return Err(Error::Foreign);
        }
        Self::from_fields(checked(bytes, HEADER_LEN)?)
    }

    /// The header that differs from `bytes` in one bit. Two that have their checksums differ in five
    /// or more, so there is no second one.
    pub fn mend(bytes: [u8; HEADER_LEN]) -> Option<Self> {
        // A CRC is linear, so a flipped bit makes the same difference in any header.
        static DIFFERENCES: LazyLock<Vec<u32>> = LazyLock::new(|| {
            let of = |bit| mismatch(&flipped([0; HEADER_LEN], bit)) ^ mismatch(&[0; HEADER_LEN]);
            (0..HEADER_LEN * 8).map(of).collect()
        });
        let difference = mismatch(&bytes);
        let bit = DIFFERENCES.iter().position(|&it| it == difference)?;
        Self::parse(&flipped(bytes, bit)).ok()
    }

    /// What a header says whose checksum is wrong.
    pub fn unchecked(bytes: &[u8; HEADER_LEN]) -> Result<Self> {
        Self::from_fields(Fields::new(bytes, Endian::Big))
    }

    fn from_fields(mut fields: Fields<'_>) -> Result<Self> {
        Ok(Self {
            is_static: fields.skip(5)?.u8()? == STATIC,
            is_copy: fields.u8()? != 0,
            volume: fields.skip(1)?.u32()?,
            number: fields.u32()?,
            data_len: fields.skip(4)?.u32()?,
            used_blocks: fields.u32()?,
            padding: fields.u32()?,
            data_crc: fields.u32()?,
            sequence: fields.skip(4)?.u64()?,
        })
    }
}

/// An entry of the volume table.
pub struct Record {
    /// 0 if there is no such volume.
    pub reserved_blocks: u32,
    /// Whether an update of the volume began and did not end.
    pub is_interrupted: bool,
    pub name: Vec<u8>,
}

impl Record {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut fields = checked(bytes, RECORD_LEN)?;
        let reserved_blocks = fields.u32()?;
        let (is_interrupted, name_len) = (fields.skip(9)?.u8()? != 0, fields.u16()?);
        Ok(Self {
            reserved_blocks,
            is_interrupted,
            name: fields.bytes(name_len.into())?.to_vec(),
        })
    }
}
