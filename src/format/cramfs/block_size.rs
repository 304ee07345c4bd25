// SPDX-License-Identifier: GPL-2.0

//! The block size, which the image does not record.
//!
//! A file's first block starts where its pointer table ends, and the table's length gives the block
//! size away if the file has two blocks or more. Mounting looks at a few files. If they settle
//! nothing, each file that could is examined when it is first mapped.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::blocks::Table;
use super::dir;
use super::layout::Content;
use crate::codec::Codec;
use crate::format::fields::{Checked, Endian};
use crate::format::{
    limits, unless_damaged, Error, Flow, Kind, Length, Location, Result, Source, Unit,
};

const SMALLEST: u32 = 512;
const USUAL: u32 = 4096;
/// A direct block's stored length has 16 bits, so it is of no use with blocks larger than this.
const LARGEST_DIRECT: u32 = 64 << 10;

const PROBED_ENTRIES: u32 = 512;
const PROBED_FILES: u32 = 8;

/// What is known of an image's block size. Readers that race learn the same facts.
pub(super) struct BlockSize {
    /// 0 until it is known.
    exact: AtomicU32,
    at_least: AtomicU32,
}

impl BlockSize {
    pub(super) fn new(option: Option<u32>) -> Result<Self> {
        if option.is_some_and(|size| !is_valid(size)) {
            return Err(Error::Options(
                "block size is not a power of two from 512 bytes to 16 MiB",
            ));
        }
        Ok(Self {
            exact: AtomicU32::new(option.unwrap_or(0)),
            at_least: AtomicU32::new(SMALLEST),
        })
    }

    pub(super) fn known(&self) -> Option<u32> {
        Some(self.exact.load(Relaxed)).filter(|&size| size != 0)
    }

    pub(super) fn likeliest(&self) -> u32 {
        self.known()
            .unwrap_or_else(|| self.at_least.load(Relaxed).max(USUAL))
    }

    /// Looks for the answer among the first few entries.
    pub(super) fn probe(&self, source: &impl Source, endian: Endian, root: Content) -> Result {
        if self.known().is_some() {
            return Ok(());
        }
        let (mut entries, mut files) = (0, 0);
        unless_damaged(dir::walk(source, endian, root, u32::MAX, |entry| {
            entries = entries.plus(1)?;
            if entry.inode.kind() == Some(Kind::File) && entry.inode.size > self.likeliest() {
                files = files.plus(1)?;
                self.for_file(source, endian, Content::of(&entry.inode, entry.at)?)?;
            }
            let done = self.known().is_some() || entries == PROBED_ENTRIES || files == PROBED_FILES;
            Ok(if done { Flow::Stop } else { Flow::Continue })
        }))?;
        Ok(())
    }

    /// The block size to read `file` with.
    #[inline]
    pub(super) fn for_file(
        &self,
        source: &impl Source,
        endian: Endian,
        file: Content,
    ) -> Result<u32> {
        if self.known().is_none() && file.size > self.at_least.load(Relaxed) {
            match self.examine(source, endian, file)? {
                Some(size) if size < file.size => self.exact.store(size, Relaxed),
                Some(size) => drop(self.at_least.fetch_max(size, Relaxed)),
                None => {}
            }
        }
        Ok(self.likeliest())
    }

    /// The smallest block size that suits `file`. Too small a one takes data for pointers, which
    /// is easier to tell than the reverse.
    #[inline(never)]
    fn examine(&self, source: &impl Source, endian: Endian, file: Content) -> Result<Option<u32>> {
        let mut size = self.at_least.load(Relaxed);
        while size <= file.size.next_power_of_two() {
            if unless_damaged(suits(source, endian, file, size))? == Some(true) {
                return Ok(Some(size));
            }
            size = size.times(2)?;
        }
        Ok(None)
    }
}

fn is_valid(size: u32) -> bool {
    size.is_power_of_two() && (SMALLEST..=limits::UNIT_DECODED).contains(&size)
}

/// Whether there is evidence that `file` was written with blocks of `size`.
fn suits(source: &impl Source, endian: Endian, file: Content, size: u32) -> Result<bool> {
    let mut table = Table::new(source, endian, file, size);
    let first = table.block(0)?;
    let last = table.block(table.count.minus(1)?)?;
    if Some(last.start.plus(last.len)?.into()) > source.size(0) {
        return Ok(false);
    }
    let first_len = size.min(file.size);
    Ok(match (first.direct, first.compressed) {
        (false, _) if first.len == 0 => true,
        (false, false) => first.len == first_len,
        (false, true) => is_zlib_header(source.read_array(first.start.into())?),
        (true, false) => false,
        (true, true) => {
            let start = Location::main(first.start.into());
            let room = Length::AtMost(file.size.min(LARGEST_DIRECT));
            let unit = Unit::new(start, first.len, Codec::Zlib, room);
            unit.check_limits()?;
            source.decoded(&unit, 0)?.1 == first_len
        }
    })
}

/// DEFLATE with a window of at most 32 KiB and no dictionary, and the right check bits.
pub(super) fn is_zlib_header(bytes: [u8; 2]) -> bool {
    let header = u16::from_be_bytes(bytes);
    header & 0x8f20 == 0x0800 && header % 31 == 0
}
