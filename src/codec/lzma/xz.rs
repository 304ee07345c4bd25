// SPDX-License-Identifier: GPL-2.0

//! The `.xz` container: blocks of filtered LZMA2, each with a check, then an index of them.

use super::filters::Filter;
use super::{Error, Lzma, Result};
use crate::codec::crc64::crc64;

const MAGIC: &[u8] = b"\xfd7zXZ\0";
const FOOTER_MAGIC: &[u8] = b"YZ";

const LZMA2: u64 = 0x21;
/// The largest dictionary size, as a header codes it. None is allocated: the output serves.
const MAX_DICTIONARY: u8 = 40;

const INVALID: Error = Error::Corrupt("invalid xz stream");
const MISMATCH: Error = Error::Corrupt("xz checksum mismatch");

/// Computes the CRC-32 of IEEE 802.3, if it can.
pub type Crc32 = fn(&[u8]) -> Option<u32>;

/// What follows each block's data.
#[derive(Clone, Copy)]
enum Check {
    None = 0,
    Crc32 = 4,
    Crc64 = 8,
}

/// The part of a stream that is left.
#[derive(Clone, Copy)]
struct Reader<'a> {
    rest: &'a [u8],
    crc32: Crc32,
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(len).ok_or(INVALID)?;
        self.rest = rest;
        Ok(taken)
    }

    fn byte(&mut self) -> Result<u8> {
        self.take(1)?.first().copied().ok_or(INVALID)
    }

    fn expect(&mut self, bytes: &[u8], otherwise: Error) -> Result {
        let found = self.take(bytes.len())?;
        (found == bytes).then_some(()).ok_or(otherwise)
    }

    fn expect_crc32(&mut self, covered: &[u8]) -> Result {
        let crc = (self.crc32)(covered).ok_or(Error::Unsupported("xz"))?;
        self.expect(&crc.to_le_bytes(), MISMATCH)
    }

    /// Seven bits to a byte, lowest first, in as few bytes as it takes.
    fn number(&mut self) -> Result<u64> {
        let mut number = 0;
        for shift in (0..63).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            match byte {
                0 if shift != 0 => break,
                ..0x80 => return Ok(number),
                _ => {}
            }
        }
        Err(INVALID)
    }

    /// What has been read since `start`.
    fn since(&self, start: Self) -> &'a [u8] {
        let len = start.rest.len().wrapping_sub(self.rest.len());
        start.rest.get(..len).unwrap_or_default()
    }

    /// Passes the zeros that bring what has been read since `start` to a multiple of four bytes.
    fn align(&mut self, start: Self) -> Result {
        let len = self.since(start).len().wrapping_neg() % 4;
        self.expect([0; 3].get(..len).unwrap_or_default(), INVALID)
    }
}

struct BlockHeader {
    stored_len: Option<u64>,
    decoded_len: Option<u64>,
    /// Those before LZMA2, in the encoder's order.
    filters: [Option<Filter>; 3],
}

impl BlockHeader {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let words = *reader.rest.first().ok_or(INVALID)?;
        let mut fields = Reader {
            rest: reader.take(usize::from(words) << 2)?,
            ..*reader
        };
        // The checksum comes first, so that damage is not taken for a new feature.
        reader.expect_crc32(fields.rest)?;
        fields.byte()?;
        let flags = fields.byte()?;
        if flags & 0x3c != 0 {
            return Err(Error::Unknown("xz block flags", flags.into()));
        }
        let mut size = |flag: u8| (flags & flag != 0).then(|| fields.number()).transpose();
        let mut header = Self {
            stored_len: size(0x40)?,
            decoded_len: size(0x80)?,
            filters: [None; 3],
        };
        let mut next_filter = || -> Result<_> {
            let (id, len) = (fields.number()?, fields.byte()?);
            Ok((id, fields.take(len.into())?))
        };
        for filter in header.filters.iter_mut().take((flags & 3).into()) {
            let (id, properties) = next_filter()?;
            *filter = Some(Filter::new(id, properties)?);
        }
        match next_filter()? {
            (LZMA2, [..=MAX_DICTIONARY]) if fields.rest.iter().all(|&byte| byte == 0) => Ok(header),
            (LZMA2, _) => Err(INVALID),
            (id, _) => Err(Error::Unknown("xz filter", id as u32)),
        }
    }
}

/// A digest of the blocks' sizes, to compare with that of the index's records.
#[derive(Default, PartialEq, Eq)]
struct Sizes {
    blocks: u64,
    digest: u64,
}

impl Sizes {
    fn add(&mut self, stored: u64, decoded: u64) {
        self.blocks = self.blocks.wrapping_add(1);
        for size in [stored, decoded] {
            self.digest = (self.digest ^ size).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
    }
}

impl Lzma {
    /// Decodes a whole stream, and returns its decoded length. Bytes after it are ignored.
    pub fn decode_xz(&mut self, crc32: Crc32, input: &[u8], output: &mut [u8]) -> Result<usize> {
        let mut reader = Reader { rest: input, crc32 };
        reader.expect(MAGIC, INVALID)?;
        let flags = reader.take(2)?;
        reader.expect_crc32(flags)?;
        let check = match *flags {
            [0, 0] => Check::None,
            [0, 1] => Check::Crc32,
            [0, 4] => Check::Crc64,
            [0, 10] => return Err(Error::Unsupported("xz checked with SHA-256")),
            _ => return Err(Error::Unsupported("xz stream flags")),
        };

        let (mut done, mut sizes) = (0usize, Sizes::default());
        // The index starts with a 0, where a block has the length of its header.
        while let [1..=u8::MAX, ..] = reader.rest {
            let room = output.get_mut(done..).ok_or(INVALID)?;
            let (stored, len) = self.decode_block(&mut reader, check, room)?;
            sizes.add(stored as u64, len as u64);
            done = done.wrapping_add(len);
        }
        check_index(reader, &sizes, flags)?;
        Ok(done)
    }

    /// As [`decode_xz`](Self::decode_xz), without the cause of a failure.
    pub fn decode_usual_xz(
        &mut self,
        crc32: Crc32,
        input: &[u8],
        output: &mut [u8],
    ) -> Option<usize> {
        self.decode_xz(crc32, input, output).ok()
    }

    /// Returns the block's length without its padding, and how many bytes it decoded to.
    fn decode_block(
        &mut self,
        reader: &mut Reader<'_>,
        check: Check,
        output: &mut [u8],
    ) -> Result<(usize, usize)> {
        let start = *reader;
        let header = BlockHeader::read(reader)?;
        let chunks = *reader;
        let len = self.decode_chunks(&mut reader.rest, output)?;
        let differs = |said: Option<u64>, len: usize| said.is_some_and(|said| said != len as u64);
        if differs(header.stored_len, reader.since(chunks).len())
            || differs(header.decoded_len, len)
        {
            return Err(INVALID);
        }
        let output = output.get_mut(..len).ok_or(INVALID)?;
        for filter in header.filters.iter().rev().flatten() {
            filter.undo(output);
        }

        let stored = reader.since(start).len().wrapping_add(check as usize);
        reader.align(start)?;
        match check {
            Check::None => {}
            Check::Crc32 => reader.expect_crc32(output)?,
            Check::Crc64 => reader.expect(&crc64(output).to_le_bytes(), MISMATCH)?,
        }
        Ok((stored, len))
    }
}

/// Reads the index and the footer, which only repeat what came before.
fn check_index(mut reader: Reader<'_>, sizes: &Sizes, flags: &[u8]) -> Result {
    let start = reader;
    reader.expect(&[0], INVALID)?;
    let mut listed = Sizes::default();
    for _ in 0..reader.number()? {
        listed.add(reader.number()?, reader.number()?);
    }
    if listed != *sizes {
        return Err(INVALID);
    }
    reader.align(start)?;
    let index = reader.since(start);
    reader.expect_crc32(index)?;

    reader.expect_crc32(reader.rest.get(4..10).ok_or(INVALID)?)?;
    reader.expect(&(index.len() as u32 / 4).to_le_bytes(), INVALID)?;
    reader.expect(flags, INVALID)?;
    reader.expect(FOOTER_MAGIC, INVALID)
}
