// SPDX-License-Identifier: GPL-2.0

//! Makes checksums right again. Each function leaves alone what it cannot make sense of.

use flate2::{Decompress, FlushDecompress, Status};
use zrofs_image::codec::{adler32, Codec};
use zrofs_image::env::crc32c;

use super::stream::reference;

/// The longest output whose checksum is repaired.
const ROOM: usize = 1 << 16;

/// The CRC-32C of the rest of the superblock's block.
pub fn erofs(image: &mut [u8]) {
    const SUPERBLOCK: usize = 1024;
    let Some(&block_bits @ ..=16) = image.get(SUPERBLOCK + 12) else {
        return;
    };
    let end = (SUPERBLOCK + 1).next_multiple_of(1 << block_bits);
    if let Some(block @ [_, _, _, _, _, _, _, _, ..]) = image.get_mut(SUPERBLOCK..end) {
        block[4..8].fill(0);
        let sum = crc32c(u32::MAX, block);
        block[4..8].copy_from_slice(&sum.to_le_bytes());
    }
}

/// The Adler-32 of the e2compr cluster that holds `at`, if its blocks are adjacent.
pub fn cluster_around(image: &mut [u8], at: usize) {
    const LARGEST_KIB: usize = 128;
    for start in (0..=at / 1024)
        .rev()
        .take(LARGEST_KIB)
        .map(|kib| kib * 1024)
    {
        let cluster = &mut image[start..];
        let Some(head @ [0xc7, 0x9e, _, holemap_len, ..]) = cluster.first_chunk::<16>().copied()
        else {
            continue;
        };
        let word = |at: usize| u32::from_le_bytes(head[at..][..4].try_into().unwrap());
        let end = head.len() + usize::from(holemap_len) + word(12) as usize;
        if let Some(summed) = cluster.get(8..end).filter(|_| at < start + end) {
            let sum = adler32(word(0), summed);
            cluster[4..8].copy_from_slice(&sum.to_le_bytes());
        }
        return;
    }
}

/// The Adler-32 of the zlib stream at the start of `bytes`.
pub fn zlib(bytes: &mut [u8]) -> Option<()> {
    let mut decoder = Decompress::new(false);
    let mut output = Vec::with_capacity(ROOM);
    let status = decoder.decompress_vec(bytes.get(2..)?, &mut output, FlushDecompress::Finish);
    status.ok().filter(|&status| status == Status::StreamEnd)?;
    let end = 2 + decoder.total_in() as usize;
    *bytes.get_mut(end..)?.first_chunk_mut()? = adler32(1, &output).to_be_bytes();
    Some(())
}

/// The Adler-32 of the last thing before `at` that looks like a zlib stream.
pub fn zlib_around(image: &mut [u8], at: usize) {
    const STRIDE: usize = 32;
    // `contains` runs in the standard library, where the fuzzer counts no branch.
    let strides = (0..=at / STRIDE).rev().map(|number| number * STRIDE);
    let start = strides
        .map(|start| start..at.min(start + STRIDE))
        .filter(|range| image[range.clone()].contains(&0x78))
        .flat_map(Iterator::rev)
        .find(|&start| matches!(image[start..], [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..]));
    if let Some(start) = start {
        zlib(&mut image[start..]);
    }
}

/// Both CRCs of a bzip2 stream of one block. libbzip2 gives a block's bytes before it checks them.
pub fn bzip2(stream: &mut [u8]) {
    const END_MARK: u128 = 0x1772_4538_5090;
    if stream.len() < 30 {
        return;
    }
    let (output, _) = reference(Codec::Bzip2, stream, ROOM).unwrap();
    let crc = !output.iter().fold(u32::MAX, |crc, &byte| {
        let step = |crc: u32, _| (crc << 1) ^ ((crc >> 31) * 0x04c1_1db7);
        (0..8).fold(crc ^ (u32::from(byte) << 24), step)
    });
    stream[10..14].copy_from_slice(&crc.to_be_bytes());
    let tail = stream.last_chunk_mut().unwrap();
    let bits = u128::from_be_bytes(*tail);
    if let Some(padding) = (0..8).find(|padding| (bits << (48 - padding)) >> 80 == END_MARK) {
        let kept = (bits >> (32 + padding)) << 32;
        *tail = ((kept | u128::from(crc)) << padding).to_be_bytes();
    }
}
