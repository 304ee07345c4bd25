// SPDX-License-Identifier: GPL-2.0

//! Identities for images that store none. Overlays and NFS clients keep these, so the function may
//! never change.

/// A version 8 UUID from the 128-bit FNV-1a hash of bytes that tell the image from others.
pub fn derive(parts: &[&[u8]]) -> [u8; 16] {
    const BASIS: u128 = 0x6c62272e_07bb0142_62b82175_6295c58d;
    const PRIME: u128 = 0x00000000_01000000_00000000_0000013b;
    const VERSION_AND_VARIANT: u128 = (0xf << 76) | (0x3 << 62);
    const CUSTOM: u128 = (0x8 << 76) | (0x2 << 62);

    let hash = parts.iter().copied().flatten().fold(BASIS, |hash, &byte| {
        (hash ^ u128::from(byte)).wrapping_mul(PRIME)
    });
    (hash & !VERSION_AND_VARIANT | CUSTOM).to_be_bytes()
}
