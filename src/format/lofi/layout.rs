// SPDX-License-Identifier: GPL-2.0

//! The header, the index and the segments. The header and the index are big-endian.

use crate::codec::{Codec, Decode, Until};
use crate::format::fields::{Checked, Endian, Fields};
use crate::format::{limits, Error, Result, Signature, Unit};

/// Bytes in the header. The index follows it.
pub const HEADER_LEN: usize = 48;
/// Bytes in the header's first field, the algorithm's name.
pub const SIGNATURE_LEN: usize = 36;
/// Bytes in an index entry.
pub const INDEX_ENTRY_LEN: usize = 8;
/// The smallest segment, and what a file's length is a multiple of.
pub const SECTOR: u32 = 512;
/// The first byte of a segment that is stored as it is.
pub const FLAG_RAW: u8 = 0;
/// The LZMA properties that `lofiadm` uses: lc 3, lp 0, pb 2.
pub const LZMA_PROPERTIES: u8 = 0x5d;

/// The signatures that Solaris knows.
pub const ALGORITHMS: [&str; 4] = ["gzip", "gzip-6", "gzip-9", "lzma"];

pub(super) const SIGNATURE: Signature = Signature {
    magics: &[*b"gzip", *b"lzma"],
    lead: |bytes| {
        let segment_size = Fields::new(bytes.get(SIGNATURE_LEN..)?, Endian::Big)
            .u32()
            .ok()?;
        let is_name = matches!(bytes.get(4)?, 0 | b'-');
        (is_name && segment_size.is_power_of_two()).then_some(0)
    },
};

/// A validated header.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// One of [`ALGORITHMS`].
    pub algorithm: &'static str,
    /// What every segment but the last decodes to.
    pub segment_size: u32,
    /// How many segments there are. The index has one more entry.
    pub segments: u32,
    /// What the last segment decodes to.
    pub last_size: u32,
}

impl Header {
    /// Gives [`Error::Foreign`] unless `bytes` start with a signature.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let signature = bytes.split(|&byte| byte == 0).next();
        let algorithm = ALGORITHMS
            .into_iter()
            .find(|name| Some(name.as_bytes()) == signature)
            .ok_or(Error::Foreign)?;
        let fields = bytes.get(SIGNATURE_LEN..HEADER_LEN);
        let mut fields = Fields::new(fields.ok_or(Error::Truncated)?, Endian::Big);
        let header = Self {
            algorithm,
            segment_size: fields.u32()?,
            segments: fields.u32()?.saturating_sub(1),
            last_size: fields.u32()?,
        };
        if !header.segment_size.is_power_of_two() || header.segment_size < SECTOR {
            return Err(Error::Corrupt("invalid segment size"));
        }
        if header.segment_size > limits::UNIT_DECODED {
            return Err(Error::Limit("segment size above 16 MiB"));
        }
        if header.segments == 0 {
            return Err(Error::Corrupt("index has no segments"));
        }
        if !(1..=header.segment_size).contains(&header.last_size) {
            return Err(Error::Corrupt("invalid size of the last segment"));
        }
        Ok(header)
    }

    /// The codec of its compressed segments.
    pub fn codec(&self) -> Codec {
        match self.algorithm {
            "lzma" => Codec::Lzma {
                properties: LZMA_PROPERTIES,
            },
            _ => Codec::Zlib,
        }
    }

    /// The size of the disk.
    pub fn payload_size(&self) -> Result<u64> {
        u64::from(self.segments.minus(1)?)
            .times(self.segment_size.into())?
            .plus(self.last_size.into())
    }

    /// Where the first segment starts. Index entries count from there.
    pub fn base(&self) -> Result<u64> {
        index_entry(u64::from(self.segments).plus(1)?)
    }
}

/// Where an index entry is.
pub fn index_entry(number: u64) -> Result<u64> {
    number
        .times(INDEX_ENTRY_LEN as u64)?
        .plus(HEADER_LEN as u64)
}

/// The [`Framing`](crate::format::Framing) of a segment: a flag, then raw bytes or a stream.
pub fn unpack_segment(
    unit: &Unit,
    decoder: &mut dyn Decode,
    stored: &[u8],
    output: &mut [u8],
    until: Until,
) -> Result<usize> {
    let mut fields = Fields::little(stored);
    let codec = match (fields.u8()?, unit.codec) {
        (FLAG_RAW, _) => Codec::Stored,
        (_, Codec::Lzma { .. }) => {
            let properties = fields.u8()?;
            // Solaris ignores the dictionary size and the length that follow.
            fields.skip(12)?;
            Codec::Lzma { properties }
        }
        (_, codec) => codec,
    };
    decoder.decode(codec, fields.rest(), output, until)
}
