// SPDX-License-Identifier: GPL-2.0

//! The CRC-64 of ECMA-182, as xz computes it. The kernel's takes the bits in the other order.

const POLYNOMIAL: u64 = 0xc96c_5795_d787_0f42;

#[allow(clippy::arithmetic_side_effects, clippy::indexing_slicing)] // The compiler runs this.
static TABLE: [u64; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < table.len() {
        let (mut crc, mut bit) = (byte as u64, 0);
        while bit < 8 {
            crc = (crc >> 1) ^ ((crc & 1) * POLYNOMIAL);
            bit += 1;
        }
        table[byte] = crc;
        byte += 1;
    }
    table
};

pub(super) fn crc64(bytes: &[u8]) -> u64 {
    !bytes.iter().fold(u64::MAX, |crc, &byte| {
        (crc >> 8) ^ TABLE.get(usize::from(crc as u8 ^ byte)).unwrap_or(&0)
    })
}
