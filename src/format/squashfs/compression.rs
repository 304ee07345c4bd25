// SPDX-License-Identifier: GPL-2.0

//! The image's compressor, and its options.

use super::lzma::{self, Header};
use super::metadata::Position;
use super::probe::unless_damaged;
use super::records::Superblock;
use super::{layout, Squashfs};
use crate::codec::Codec;
use crate::format::{Error, Facts, Framing, Length, Location, Result, Source, Unit};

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

    pub fn describe(&self, facts: Facts<'_>) {
        facts("codec", &self.codec.name());
        if let Some(header) = self.header {
            let mixed = if self.mixed {
                "sqlzma: each block is zlib, or "
            } else {
                ""
            };
            facts("variant", &format_args!("{mixed}lzma with {header}"));
        }
    }
}

impl Squashfs {
    /// The length of the compressor's options, their first word, and the half word after it.
    fn options(&self, source: &impl Source) -> Result<Option<(u32, u32, u16)>> {
        if self.superblock.flags & layout::COMPRESSOR_OPTIONS == 0 {
            return Ok(None);
        }
        let mut cursor = self.cursor(source, Position::new(layout::SUPERBLOCK_LEN as u64, 0, 0)?);
        let len = cursor.block_len()?;
        let first = if len >= 4 { cursor.u32()? } else { 0 };
        let next = if len >= 6 { cursor.u16()? } else { 0 };
        Ok(Some((len, first, next)))
    }

    /// Refuses LZ4 blocks of another version. No other option bears on decoding.
    pub(super) fn check_options(&self, source: &impl Source) -> Result {
        const LZ4_LEGACY: u32 = 1;

        if self.compression.codec != Codec::Lz4 {
            return Ok(());
        }
        match unless_damaged(self.options(source))?.flatten() {
            Some((4.., version, _)) if version != LZ4_LEGACY => {
                Err(Error::Unknown("lz4 version", version))
            }
            _ => Ok(()),
        }
    }

    /// How the compressor's options differ from any that mksquashfs writes.
    pub(super) fn odd_options(&self, source: &impl Source) -> Result<Option<&'static str>> {
        const LZO1X_999: u32 = 4;

        let Some(options) = unless_damaged(self.options(source))? else {
            return Ok(Some("cannot be read"));
        };
        let is_valid = match (self.compression.codec, options) {
            (Codec::Lz4, None) => return Ok(Some("are missing")),
            (_, None) | (Codec::Lzma { .. }, _) | (Codec::Zstd, Some((4.., ..))) => true,
            (_, Some((..8, ..))) => return Ok(Some("are cut short")),
            (Codec::Zlib, Some((_, _, window))) => (8..=15).contains(&window),
            (Codec::Lzo, Some((_, algorithm, _))) => algorithm <= LZO1X_999,
            // OpenWrt's options are longer, and in another order.
            (Codec::Xz, Some((8, dictionary, _))) => {
                matches!(
                    dictionary.checked_shr(dictionary.trailing_zeros()),
                    Some(1 | 3)
                )
            }
            _ => true,
        };
        Ok((!is_valid).then_some("are invalid"))
    }
}
