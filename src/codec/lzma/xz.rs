// SPDX-License-Identifier: GPL-2.0

//! The `.xz` streams that mksquashfs writes by default: one block of unfiltered LZMA2, and a CRC-32.

use super::Lzma;

const MAGIC: &[u8] = b"\xfd7zXZ\0";
const FOOTER_MAGIC: &[u8] = b"YZ";

/// The stream flags that name CRC-32 as the check.
const FLAGS: &[u8] = &[0, 1];
const CRC_LEN: usize = 4;

/// The flags of a block header that say which sizes it has. Any other means a filter.
const HAS_SIZES: [u8; 2] = [0x40, 0x80];

/// The filter's number and the length of its properties.
const LZMA2: &[u8] = &[0x21, 1];

/// The largest dictionary size that the kernel's decoder takes, as the header codes it.
const MAX_DICTIONARY: u8 = 39;

/// Computes the CRC-32 of IEEE 802.3, if it can.
pub type Crc32 = fn(&[u8]) -> Option<u32>;

/// What follows `number` at the start of `bytes`, in xz's code of seven bits to a byte.
fn strip_number(mut bytes: &[u8], mut number: usize) -> Option<&[u8]> {
    while number >= 0x80 {
        bytes = bytes.strip_prefix(&[number as u8 | 0x80])?;
        number >>= 7;
    }
    bytes.strip_prefix(&[number as u8])
}

/// What follows the zeros that bring `len` bytes up to a multiple of four.
fn strip_padding(bytes: &[u8], len: usize) -> Option<&[u8]> {
    bytes.strip_prefix([0; 3].get(..len.wrapping_neg() % 4)?)
}

impl Lzma {
    /// Decodes a stream of the usual form, and returns its decoded length.
    ///
    /// It gives `None` for any other, valid or not, and leaves that for a full decoder to judge.
    pub fn decode_usual_xz(
        &mut self,
        crc32: Crc32,
        input: &[u8],
        output: &mut [u8],
    ) -> Option<usize> {
        let strip_crc =
            |bytes, covered| <[u8]>::strip_prefix(bytes, &crc32(covered)?.to_le_bytes());

        let block = strip_crc(input.strip_prefix(MAGIC)?.strip_prefix(FLAGS)?, FLAGS)?;
        let (header, rest) = block.split_at_checked(usize::from(*block.first()?) << 2)?;
        let chunks = strip_crc(rest, header)?;
        let [_, flags @ (0 | 0x40 | 0x80 | 0xc0), fields @ ..] = header else {
            return None;
        };
        // A size is a run of bytes whose last has its top bit clear.
        let sizes = fields
            .split_inclusive(|&byte| byte < 0x80)
            .take(flags.count_ones() as usize);
        let (mut sizes, filter) = fields.split_at_checked(sizes.map(<[u8]>::len).sum())?;
        let [dictionary @ ..=MAX_DICTIONARY, padding @ ..] = filter.strip_prefix(LZMA2)? else {
            return None;
        };
        // With a dictionary as large as the output, no distance can be too long for it.
        let dictionary = (2 | usize::from(dictionary & 1)) << 11 << (dictionary >> 1);
        if dictionary < output.len() || padding.iter().any(|&byte| byte != 0) {
            return None;
        }

        let (len, rest) = self.decode_chunks(chunks, output)?;
        let stored = chunks.len().checked_sub(rest.len())?;
        for (flag, size) in HAS_SIZES.into_iter().zip([stored, len]) {
            if flags & flag != 0 {
                sizes = strip_number(sizes, size)?;
            }
        }
        let index = strip_crc(strip_padding(rest, stored)?, output.get(..len)?)?;

        // The index has one record: the block's length without its padding, and what it decodes to.
        let block_len = block.len().checked_sub(rest.len())?.checked_add(CRC_LEN)?;
        let rest = strip_number(strip_number(index.strip_prefix(&[0, 1])?, block_len)?, len)?;
        let rest = strip_padding(rest, index.len().checked_sub(rest.len())?)?;
        let index = index.get(..index.len().checked_sub(rest.len())?)?;
        let footer = strip_crc(rest, index)?;

        let words = (index.len() as u32 / 4).to_le_bytes();
        let covered = footer
            .get(CRC_LEN..)?
            .get(..words.len().checked_add(FLAGS.len())?)?;
        let rest = strip_crc(footer, covered)?
            .strip_prefix(&words)?
            .strip_prefix(FLAGS)?;
        rest.starts_with(FOOTER_MAGIC).then_some(len)
    }
}
