// SPDX-License-Identifier: GPL-2.0

//! The compressor's options, which follow the superblock.

use super::layout;
use super::position::Position;
use super::state::Squashfs;
use crate::codec::Codec;
use crate::format::{unless_damaged, Error, Result, Source};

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
