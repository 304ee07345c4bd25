// SPDX-License-Identifier: GPL-2.0

//! What an index says of a range of a file.

use super::layout::Superblock;
use crate::format::fields::Checked;
use crate::format::{Error, Result};

/// A range of a file that is stored in one way. It is never empty.
pub(super) struct Run {
    pub(super) offset: u64,
    pub(super) len: u64,
    pub(super) place: Place,
}

/// Where a [`Run`] is stored.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Hole,
    Plain(Address),
    Pcluster(Pcluster),
    /// At this offset of the packed inode.
    Fragment(u64),
}

#[derive(Clone, Copy)]
pub(super) enum Address {
    /// See [`Devices::locate`](super::devices::Devices::locate).
    Device { id: u16, offset: u64 },
    /// In the image or the metabox, whichever holds the inode.
    Inline(u64),
}

impl Address {
    /// An offset in the unified address space.
    #[inline]
    pub(super) fn unified(offset: u64) -> Self {
        Self::Device { id: 0, offset }
    }

    /// The address of `len` inline bytes.
    pub(super) fn inline(superblock: &Superblock, at: u64, len: u32) -> Result<Self> {
        if superblock.within_block(at).plus(len)? > superblock.block_size() {
            return Err(Error::Corrupt("inline data crosses a block boundary"));
        }
        Ok(Self::Inline(at))
    }
}

/// A physical cluster that needs decoding.
#[derive(Clone, Copy)]
pub(super) struct Pcluster {
    pub(super) at: Address,
    pub(super) stored_len: u32,
    pub(super) encoding: Encoding,
}

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    /// Plain bytes, of which the first `first_len` are at the end.
    Interlaced { first_len: u32 },
    /// A stream. A partial reference uses only the start of what it decodes to.
    Compressed { algorithm: u8, partial: bool },
}

impl Run {
    /// A run of a compressed file that did not shrink. If it is interlaced, each byte has the same
    /// offset in its block as it has in its block of the file.
    #[inline]
    pub(super) fn uncompressed(
        superblock: &Superblock,
        (offset, len): (u64, u64),
        (at, stored_len): (Address, u32),
        interlaced: bool,
    ) -> Result<Self> {
        if len > stored_len.into() {
            return Err(Error::Corrupt("plain extent is longer than its pcluster"));
        }
        let first_len = superblock
            .block_size()
            .minus(superblock.within_block(offset))?;
        let place = match interlaced && first_len != stored_len {
            false => Place::Plain(at),
            true => Place::Pcluster(Pcluster {
                at,
                stored_len,
                encoding: Encoding::Interlaced { first_len },
            }),
        };
        Ok(Self { offset, len, place })
    }
}
