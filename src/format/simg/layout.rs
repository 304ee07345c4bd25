// SPDX-License-Identifier: GPL-2.0

//! The header and the chunks, which are little-endian.

use crate::codec::{copy_prefix, Decode, Until};
use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Result, Signature, Unit};

pub(super) const MAGIC: u32 = 0xed26_ff3a;
pub(super) const HEADER_LEN: usize = 28;
pub(super) const CHUNK_HEADER_LEN: usize = 12;
/// Bytes in a fill chunk's pattern, and in a checksum chunk's CRC-32.
pub(super) const WORD_LEN: u32 = 4;

const MAJOR_VERSION: u16 = 1;

pub(super) const SIGNATURE: Signature = Signature {
    magics: &[MAGIC.to_le_bytes()],
    lead: |bytes| (major_version(&mut Fields::little(bytes)) == Ok(MAJOR_VERSION)).then_some(0),
};

/// Reads a header up to its major version.
fn major_version(fields: &mut Fields<'_>) -> Result<u16> {
    fields.skip(4)?.u16()
}

/// A validated header.
pub(super) struct Header {
    pub(super) minor_version: u16,
    /// Where the first chunk is. Samsung's writer makes both kinds of header 4 bytes longer.
    pub(super) len: u16,
    pub(super) chunk_header_len: u16,
    pub(super) block_size: u32,
    pub(super) blocks: u32,
    pub(super) chunks: u32,
}

impl Header {
    pub(super) fn parse(bytes: &[u8; HEADER_LEN]) -> Result<Self> {
        let mut fields = Fields::little(bytes);
        let major_version = major_version(&mut fields)?;
        if major_version != MAJOR_VERSION {
            return Err(Error::Unknown("major version", major_version.into()));
        }
        let header = Self {
            minor_version: fields.u16()?,
            len: fields.u16()?,
            chunk_header_len: fields.u16()?,
            block_size: fields.u32()?,
            blocks: fields.u32()?,
            chunks: fields.u32()?,
        };
        if usize::from(header.len) < HEADER_LEN
            || usize::from(header.chunk_header_len) < CHUNK_HEADER_LEN
        {
            return Err(Error::Corrupt("invalid header size"));
        }
        if header.block_size == 0 || header.block_size % WORD_LEN != 0 {
            return Err(Error::Corrupt("invalid block size"));
        }
        Ok(header)
    }

    /// The bytes in `blocks` blocks.
    pub(super) fn bytes(&self, blocks: u32) -> u64 {
        // Two 32-bit factors.
        u64::from(blocks).wrapping_mul(self.block_size.into())
    }
}

#[derive(Clone, Copy)]
pub(super) enum ChunkKind {
    /// The blocks follow the header.
    Raw,
    /// The blocks repeat the word that follows the header.
    Fill,
    /// The blocks are not stored. A checksum chunk counts as this, with no blocks.
    Skipped,
}

/// A validated chunk header.
pub(super) struct Chunk {
    pub(super) kind: ChunkKind,
    pub(super) blocks: u32,
    /// Bytes between this header and the next.
    pub(super) body_len: u64,
}

impl Chunk {
    pub(super) fn parse(bytes: &[u8], header: &Header) -> Result<Self> {
        let mut fields = Fields::little(bytes);
        let (kind, blocks, total_len) = (fields.u16()?, fields.skip(2)?.u32()?, fields.u32()?);
        let (kind, blocks, body_len) = match kind {
            0xcac1 => (ChunkKind::Raw, blocks, header.bytes(blocks)),
            0xcac2 => (ChunkKind::Fill, blocks, WORD_LEN.into()),
            0xcac3 => (ChunkKind::Skipped, blocks, 0),
            0xcac4 => (ChunkKind::Skipped, 0, WORD_LEN.into()),
            0xcac5..=0xcacf => return Err(Error::Unknown("chunk type", kind.into())),
            _ => return Err(Error::Corrupt("invalid chunk type")),
        };
        // The field has no room for the length of a raw chunk of 4 GiB or more.
        if body_len.plus(header.chunk_header_len.into())? as u32 != total_len {
            return Err(Error::Corrupt("chunk has the wrong length"));
        }
        Ok(Self {
            kind,
            blocks,
            body_len,
        })
    }
}

/// The [`Framing`](crate::format::Framing) of a fill chunk, whose stored bytes are the pattern.
pub(super) fn repeat_pattern(
    _unit: &Unit,
    _decoder: &mut dyn Decode,
    pattern: &[u8],
    output: &mut [u8],
    _until: Until,
) -> Result<usize> {
    let mut done = copy_prefix(output, pattern);
    while let Some((filled @ [_, ..], rest @ [_, ..])) = output.split_at_mut_checked(done) {
        done = done.plus(copy_prefix(rest, filled))?;
    }
    Ok(done)
}
