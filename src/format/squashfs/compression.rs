// SPDX-License-Identifier: GPL-2.0

//! The image's compressor.

use super::lzma::{self, Header};
use super::records::Superblock;
use crate::codec::Codec;
use crate::format::{Error, Fact, FactSink, Framing, Length, Location, Result, Unit};

/// How every compressed block of an image is encoded.
#[derive(Clone, Copy)]
pub struct Compression {
    pub codec: Codec,
    /// Set if blocks may be LZMA.
    header: Option<Header>,
    /// Whether each block is either zlib or LZMA.
    mixed: bool,
}

impl Compression {
    /// Streams with nothing around them.
    pub fn bare(codec: Codec) -> Self {
        Self {
            codec,
            header: None,
            mixed: false,
        }
    }

    pub fn lzma(header: Header, mixed: bool) -> Self {
        let properties = lzma::USUAL_PROPERTIES;
        Self {
            codec: Codec::Lzma { properties },
            header: Some(header),
            mixed,
        }
    }

    /// An sqlzma image in which only zlib blocks have been seen.
    pub fn mostly_zlib() -> Self {
        Self {
            codec: Codec::Zlib,
            ..Self::lzma(Header::Standard, true)
        }
    }

    pub fn is_lzma(&self) -> bool {
        self.header.is_some()
    }

    /// What the superblock says.
    pub fn declared(superblock: &Superblock) -> Result<Self> {
        let codec = match superblock.compressor {
            1 => Codec::Zlib,
            2 => return Ok(Self::lzma(Header::Standard, false)),
            3 => Codec::Lzo,
            4 => Codec::Xz,
            5 => Codec::Lz4,
            6 => Codec::Zstd,
            id => return Err(Error::Unknown("compressor", id.into())),
        };
        Ok(Self::bare(codec))
    }

    /// A data block, which one file uses.
    #[inline]
    pub fn unit(&self, start: u64, stored_len: u32, decoded: Length) -> Unit {
        let mut unit = Unit::new(Location::main(start), stored_len, self.codec, decoded);
        if let Some(header) = self.header {
            let framing: Framing = if self.mixed {
                lzma::unpack_mixed
            } else {
                lzma::unpack
            };
            unit.framing = Some(framing);
            unit.framing_parameter = header.to_parameter();
        }
        unit
    }

    /// A fragment or a metadata block. Neither records its decoded length.
    #[inline]
    pub fn shared_unit(&self, start: u64, stored_len: u32, capacity: u32) -> Unit {
        Unit {
            shared: true,
            ..self.unit(start, stored_len, Length::AtMost(capacity))
        }
    }

    pub fn facts(&self, tell: FactSink<'_>) {
        tell(Fact::Codec(self.codec));
        if let Some(header) = self.header {
            let mixed = if self.mixed {
                "sqlzma: each block is zlib, or "
            } else {
                ""
            };
            tell(Fact::Variant(&format_args!("{mixed}lzma with {header}")));
        }
    }
}
