// SPDX-License-Identifier: GPL-2.0

//! Where a byte of metadata is.

use crate::format::fields::Checked;
use crate::format::{Error, Result};

/// The most that a metadata block decodes to.
pub const BLOCK_LEN: u32 = 8192;

pub const OUTSIDE: Error = Error::Corrupt("metadata reference is out of range");

/// A byte of metadata: the image offset of a block's header, above 16 bits of offset in the block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Position(pub u64);

impl Position {
    /// The byte at `offset` in the block that lies `block` bytes into the table at `table`.
    #[inline]
    pub fn new(table: u64, block: u64, offset: u16) -> Result<Self> {
        match table.checked_add(block) {
            Some(block) if block >> 48 == 0 && u32::from(offset) < BLOCK_LEN => {
                Ok(Self((block << 16) | u64::from(offset)))
            }
            _ => Err(OUTSIDE),
        }
    }

    /// What a stored reference into the table at `table` means.
    #[inline]
    pub fn from_reference(table: u64, reference: u64) -> Result<Self> {
        Self::new(table, reference >> 16, reference as u16)
    }

    /// The inverse of [`from_reference`](Self::from_reference).
    pub fn reference(self, table: u64) -> Result<u64> {
        self.0.minus(table << 16)
    }

    #[inline]
    pub fn block(self) -> u64 {
        self.0 >> 16
    }

    #[inline]
    pub fn offset(self) -> u32 {
        (self.0 as u16).into()
    }
}
