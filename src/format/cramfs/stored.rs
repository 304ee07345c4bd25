// SPDX-License-Identifier: GPL-2.0

//! Detects an OpenRG image whose blocks are not compressed.

use super::block_size::is_zlib_header;
use super::blocks::Table;
use super::dir;
use super::layout::Content;
use crate::format::fields::{Checked, Endian};
use crate::format::{unless_damaged, Flow, Kind, Result, Source};

/// How many entries, and how many files among them, are examined for stored blocks.
const PROBED_ENTRIES: u32 = 512;
const PROBED_FILES: u32 = 8;

/// Whether the first few files are stored as they are, in blocks of `block_size`. OpenRG says so
/// with the flags that Linux writes for zlib. The first file of a zlib image ends the search.
#[inline(never)]
pub(super) fn is_stored(
    source: &impl Source,
    endian: Endian,
    root: Content,
    block_size: u32,
) -> Result<bool> {
    let (mut entries, mut files, mut is_stored) = (0, 0, false);
    unless_damaged(dir::walk(source, endian, root, u32::MAX, |entry| {
        entries = entries.plus(1)?;
        let file = Content::of(&entry.inode, entry.at)?;
        if file.size != 0 && entry.inode.kind() != Some(Kind::Directory) {
            let mut table = Table::new(source, endian, file, block_size);
            let (first, last) = (table.block(0)?, table.count.minus(1)?);
            // With the wrong block size, the last pointer is no pointer.
            if !table.may_be_stored(0)? || !table.may_be_stored(last)? {
                is_stored = false;
                return Ok(Flow::Stop);
            }
            is_stored |= match first.len {
                0 => false,
                1 => true,
                _ => !is_zlib_header(source.read_array(first.start.into())?),
            };
            files = files.plus(1)?;
        }
        let done = entries == PROBED_ENTRIES || files == PROBED_FILES;
        Ok(if done { Flow::Stop } else { Flow::Continue })
    }))?;
    Ok(is_stored)
}
