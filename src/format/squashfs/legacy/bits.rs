// SPDX-License-Identifier: GPL-2.0

//! Packed bit fields. A little-endian compiler fills each byte from its lowest bit, and a
//! big-endian one from its highest.

use crate::codec::copy_prefix;
use crate::format::fields::Endian;

/// Reads the fields of up to eight bytes, in order.
pub struct Bits {
    rest: u64,
    endian: Endian,
}

impl Bits {
    #[inline]
    pub fn new<const N: usize>(bytes: [u8; N], endian: Endian) -> Self {
        const { assert!(N <= 8) };
        let mut word = [0; 8];
        copy_prefix(&mut word, &bytes);
        let rest = match endian {
            Endian::Little => u64::from_le_bytes(word),
            Endian::Big => u64::from_be_bytes(word),
        };
        Self { rest, endian }
    }

    /// The next field, of at most 32 bits.
    #[inline]
    pub fn take(&mut self, width: u32) -> u32 {
        let (field, rest) = match self.endian {
            Endian::Little => (self.rest, self.rest.rotate_right(width)),
            Endian::Big => (self.rest.rotate_left(width), self.rest.rotate_left(width)),
        };
        self.rest = rest;
        (field & !u64::MAX.wrapping_shl(width)) as u32
    }
}
