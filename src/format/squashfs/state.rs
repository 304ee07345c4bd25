// SPDX-License-Identifier: GPL-2.0

//! What is kept of an open image. Each file that reads a part of it adds its own methods.

use super::caches::{HeaderCache, IdCache};
use super::compression::Compression;
use super::records::{Superblock, XattrTable};
use crate::env::Apart;
use crate::format::fields::Endian;

/// An open SquashFS image.
pub struct Squashfs {
    pub(super) superblock: Superblock,
    pub(super) uuid: [u8; 16],
    pub(super) compression: Compression,
    /// The byte order of the length before each metadata block.
    pub(super) length_order: Endian,
    pub(super) xattrs: Option<XattrTable>,
    pub(super) ids: IdCache,
    pub(super) headers: Apart<HeaderCache>,
}
