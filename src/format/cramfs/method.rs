// SPDX-License-Identifier: GPL-2.0

//! How blocks are encoded. Linux knows only zlib; OpenRG's cramfs also has LZMA, and none.

use crate::codec::{Codec, Decode, Until};
use crate::format::fields::Fields;
use crate::format::{Error, Length, Location, Result, Unit};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    Stored,
    Zlib,
    Lzma,
}

impl Method {
    pub(super) fn codec(self) -> Codec {
        match self {
            Self::Stored => Codec::Stored,
            Self::Zlib => Codec::Zlib,
            Self::Lzma => Codec::Lzma { properties: 0x5d },
        }
    }

    /// A compressed block.
    #[inline]
    pub(super) fn unit(self, start: Location, stored_len: u32, len: u32) -> Unit {
        let mut unit = Unit::new(start, stored_len, self.codec(), Length::Exactly(len));
        if self == Self::Lzma {
            unit.framing = Some(unpack_lzma);
        }
        unit
    }
}

/// A block has 5 bytes of properties, then its decoded length, little-endian in any image.
fn unpack_lzma(
    unit: &Unit,
    decoder: &mut dyn Decode,
    block: &[u8],
    output: &mut [u8],
    until: Until,
) -> Result<usize> {
    let mut fields = Fields::little(block);
    let [properties, ..] = fields.array::<5>()?;
    if fields.u32()? != unit.decoded.capacity() {
        return Err(Error::Corrupt("lzma block's header has the wrong length"));
    }
    decoder.decode(Codec::Lzma { properties }, fields.rest(), output, until)
}
