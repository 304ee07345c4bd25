// SPDX-License-Identifier: GPL-2.0

//! The header, the index and the blocks. The numbers are big-endian.

use core::num::NonZeroU64;

use crate::codec::{Decode, Until};
use crate::format::fields::{Checked, Endian, Fields};
use crate::format::{limits, Error, Result, Signature, Unit};

/// The header starts with a shell script that mounts the image. Its second line names the version.
pub(super) const SIGNATURE_LEN: usize = 22;
const SCRIPT_LEN: usize = 128;
/// The index follows the header.
pub(super) const HEADER_LEN: usize = 136;
pub(super) const INDEX_ENTRY_LEN: usize = 8;

const SECTOR: u32 = 512;

/// What the script of FreeBSD's `mkuzip` loads.
const FREEBSD_MODULE: &[u8] = b"geom_uzip";

const FIRST_LINE: &[u8] = b"#!/bin/sh\n";

/// Any shell script has the first line, so a search looks for the second.
pub(super) const SIGNATURE: Signature = Signature {
    magics: &[*b"#V2."],
    lead: |bytes| {
        bytes
            .starts_with(b"#V2.0")
            .then_some(FIRST_LINE.len() as u64)
    },
};

/// Gives [`Error::Foreign`] for what is only a shell script, and names the versions we cannot read.
pub(super) fn check_signature(bytes: &[u8; SIGNATURE_LEN]) -> Result {
    match bytes.strip_prefix(FIRST_LINE).unwrap_or_default() {
        b"#V2.0 Format" | b"#V2.00 Forma" => Ok(()),
        b"#V1.0 Format" => Err(Error::Unsupported("version 1")),
        b"#V4.0 Format" => Err(Error::Unsupported("version 4")),
        b"#v2.0 Format" | b"#v3.0 Format" | b"#V3.0 Format" => {
            Err(Error::Unsupported("uzip with deduplicated blocks"))
        }
        [b'#', b'L' | b'l', b'3', b'.', b'0', ..] => Err(Error::Unsupported("uzip with xz blocks")),
        [b'#', b'Z' | b'z', b'4', b'.', b'0', ..] => {
            Err(Error::Unsupported("uzip with zstd blocks"))
        }
        _ => Err(Error::Foreign),
    }
}

/// A validated header.
pub(super) struct Header {
    /// What each block decodes to. It need not be a power of two.
    pub(super) block_size: NonZeroU64,
    /// The index has one more entry.
    pub(super) blocks: u32,
    /// Whether `mkuzip` wrote it, which stores nothing for a block of zeros.
    pub(super) is_uzip: bool,
}

impl Header {
    pub(super) fn parse(bytes: &[u8; HEADER_LEN]) -> Result<Self> {
        let mut fields = Fields::new(bytes, Endian::Big);
        let mut script = fields.bytes(SCRIPT_LEN)?.windows(FREEBSD_MODULE.len());
        let size = fields.u32()?;
        let block_size = NonZeroU64::new(size.into()).filter(|_| size % SECTOR == 0);
        let block_size = block_size.ok_or(Error::Corrupt("invalid block size"))?;
        if size > limits::UNIT_DECODED {
            return Err(Error::Limit("block size above 16 MiB"));
        }
        Ok(Self {
            block_size,
            blocks: fields.u32()?,
            is_uzip: script.any(|word| word == FREEBSD_MODULE),
        })
    }
}

/// Where an index entry is.
pub(super) fn index_entry(number: u32) -> Result<u64> {
    u64::from(number)
        .times(INDEX_ENTRY_LEN as u64)?
        .plus(HEADER_LEN as u64)
}

/// The [`Framing`](crate::format::Framing) of the last block, which not every writer pads.
pub(super) fn pad_with_zeros(
    unit: &Unit,
    decoder: &mut dyn Decode,
    stored: &[u8],
    output: &mut [u8],
    until: Until,
) -> Result<usize> {
    let len = decoder.decode(unit.codec, stored, output, until)?;
    output.get_mut(len..).ok_or(Unit::WRONG_LENGTH)?.fill(0);
    Ok(output.len())
}
