// SPDX-License-Identifier: GPL-2.0

//! What comes before the range-coder data of an LZMA block. Each vendor chose its own header.

use core::fmt;

use crate::codec::{Codec, Decode, Until};
use crate::format::fields::Fields;
use crate::format::{Error, Result, Unit};

/// lc 3, lp 0, pb 2.
pub const USUAL_PROPERTIES: u8 = 0x5d;

/// The longest header that is tried for a block whose properties are left out.
const PREFIX_MAX: u8 = 13;

const BAD_HEADER: Error = Error::Corrupt("lzma block has an invalid header");

/// The header of each LZMA block of an image.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Header {
    /// As in a `.lzma` file: properties, dictionary size and decoded length.
    Standard,
    /// DD-WRT's: a byte each for pb, lc, lp and an encoder setting.
    Split,
    /// `len` bytes, of which only the properties matter.
    Short { len: u8, properties_at: u8 },
    /// `len` bytes that do not matter. The properties were compiled into the vendor's kernel.
    Implied { len: u8, properties: u8 },
}

/// Packs the three properties into their usual byte.
fn properties(lc: u8, lp: u8, pb: u8) -> Option<u8> {
    (lc <= 8 && lp <= 4 && pb <= 4)
        .then(|| (pb.wrapping_mul(45).wrapping_add(lp.wrapping_mul(9))).wrapping_add(lc))
}

impl Header {
    /// Every header that is known, the likeliest first. There are about a thousand.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        const SHORT: [(u8, u8); 7] = [(5, 0), (9, 4), (9, 0), (13, 0), (17, 4), (13, 8), (1, 0)];

        let short = SHORT.map(|(len, properties_at)| Self::Short { len, properties_at });
        let others = (0..225u8).filter(|byte| (byte % 9).saturating_add(byte / 9 % 5) <= 4);
        let implied = core::iter::once(USUAL_PROPERTIES)
            .chain(others)
            .flat_map(|properties| {
                (0..=PREFIX_MAX).map(move |len| Self::Implied { len, properties })
            });
        [Self::Standard, Self::Split]
            .into_iter()
            .chain(short)
            .chain(implied)
    }

    /// The value of [`Unit::framing_parameter`] that stands for this header.
    pub fn to_parameter(self) -> u32 {
        u32::from_le_bytes(match self {
            Self::Standard => [0, 0, 0, 0],
            Self::Split => [1, 0, 0, 0],
            Self::Short { len, properties_at } => [2, len, properties_at, 0],
            Self::Implied { len, properties } => [3, len, properties, 0],
        })
    }

    pub fn from_parameter(parameter: u32) -> Self {
        match parameter.to_le_bytes() {
            [0, ..] => Self::Standard,
            [1, ..] => Self::Split,
            [2, len, properties_at, _] => Self::Short { len, properties_at },
            [_, len, properties, _] => Self::Implied { len, properties },
        }
    }

    /// A block's properties, its decoded length if that is recorded, and its range-coder data.
    fn parse(self, block: &[u8]) -> Option<(u8, Option<u64>, &[u8])> {
        let mut fields = Fields::little(block);
        let (properties, len) = match self {
            Self::Standard => {
                let [properties, ..] = fields.array::<5>().ok()?;
                (
                    properties,
                    Some(fields.u64().ok()?).filter(|&len| len != u64::MAX),
                )
            }
            Self::Split => {
                let [pb, lc, lp, _] = fields.array().ok()?;
                (properties(lc, lp, pb)?, None)
            }
            Self::Short { len, properties_at } => {
                let header = fields.bytes(len.into()).ok()?;
                (*header.get(usize::from(properties_at))?, None)
            }
            Self::Implied { len, properties } => {
                fields.skip(len.into()).ok()?;
                (properties, None)
            }
        };
        Some((properties, len, fields.rest()))
    }
}

impl fmt::Display for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Standard => f.write_str("the standard 13-byte header"),
            Self::Split => f.write_str("DD-WRT's 4-byte header"),
            Self::Short { len, properties_at } => {
                write!(
                    f,
                    "a {len}-byte vendor header, properties at byte {properties_at}"
                )
            }
            Self::Implied { len, properties } => {
                match len {
                    0 => f.write_str("no header")?,
                    _ => write!(f, "a {len}-byte vendor prefix")?,
                }
                let (lc, lp, pb) = (properties % 9, properties / 9 % 5, properties / 45);
                write!(f, ", lc={lc} lp={lp} pb={pb}")
            }
        }
    }
}

/// The [`Framing`](crate::format::Framing) of an LZMA block.
pub fn unpack(
    unit: &Unit,
    decoder: &mut dyn Decode,
    block: &[u8],
    output: &mut [u8],
    until: Until,
) -> Result<usize> {
    let header = Header::from_parameter(unit.framing_parameter);
    let (properties, recorded, data) = header.parse(block).ok_or(BAD_HEADER)?;
    let codec = Codec::Lzma { properties };
    let Some(recorded) = recorded else {
        return decoder.decode(codec, data, output, until);
    };
    if recorded > unit.decoded.capacity().into() {
        return Err(BAD_HEADER);
    }
    let wanted = output.len().min(recorded as usize);
    let output = output.get_mut(..wanted).ok_or(BAD_HEADER)?;
    match decoder.decode(codec, data, output, until)? {
        len if len == wanted => Ok(len),
        _ => Err(Error::Corrupt("lzma block is shorter than its header says")),
    }
}

/// The framing of sqlzma, which keeps the smaller of zlib and LZMA for each block. Their first
/// bytes tell them apart.
pub fn unpack_mixed(
    unit: &Unit,
    decoder: &mut dyn Decode,
    block: &[u8],
    output: &mut [u8],
    until: Until,
) -> Result<usize> {
    if is_zlib(block) {
        decoder.decode(Codec::Zlib, block, output, until)
    } else {
        unpack(unit, decoder, block, output, until)
    }
}

/// Whether `block` starts with a zlib header.
pub fn is_zlib(block: &[u8]) -> bool {
    matches!(*block, [method, flags, ..]
        if method & 0x8f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0)
}
