// SPDX-License-Identifier: GPL-2.0

//! The geometry of the flash, which UBI does not record.

use memchr::memmem;

use super::layout::{EraseHeader, HEADER_LEN};
use crate::format::{foreign, Error, Result};
use crate::scan::wrappers::interface::Searcher;
use crate::scan::wrappers::nand::NandLayout;
use crate::source::Device;

/// Bytes in an erase block. Large NAND chips have 8 MiB.
const LARGEST_BLOCK: u64 = 16 << 20;

/// How many headers after the first are measured. A bad block has none.
const SAMPLES: usize = 4;

const READ: u64 = 256 << 10;

/// What testing the mark of a header counts as, in bytes.
const MARK_COST: u64 = 512;

/// Erase blocks, one after another.
pub struct Flash {
    pub device: Device,
    pub block_size: u64,
}

/// The intact headers of erase blocks that start in the `READ` bytes from `at`, and where they are.
fn headers_from(
    device: &Device,
    at: u64,
    search: &mut dyn Searcher,
) -> Result<Vec<(u64, EraseHeader)>> {
    let mut buffer = vec![0; (READ + HEADER_LEN as u64 - 1).min(device.size() - at) as usize];
    device.skim(&mut buffer, at)?;
    let marks = Vec::from_iter(memmem::find_iter(&buffer, foreign::UBI.bytes));
    search.waste(buffer.len() as u64 + MARK_COST * marks.len() as u64)?;
    let parse = |found: usize| {
        Some((
            at + found as u64,
            EraseHeader::parse(&buffer[found..]).ok()?,
        ))
    };
    Ok(marks.into_iter().filter_map(parse).collect())
}

/// The first intact header of an erase block from `start` on, and where it is.
pub fn next_header(
    device: &Device,
    start: u64,
    search: &mut dyn Searcher,
) -> Result<(u64, EraseHeader)> {
    for at in (start..device.size().min(start + LARGEST_BLOCK)).step_by(READ as usize) {
        if let Some(&header) = headers_from(device, at, search)?.first() {
            return Ok(header);
        }
    }
    Err(Error::Corrupt("no erase block has its first header"))
}

/// How far apart the erase blocks at the start of `device` are: the least gap between headers.
pub fn stride(device: &Device, first: &EraseHeader, search: &mut dyn Searcher) -> Result<u64> {
    let mut headers = vec![0];
    let mut at = first.data_at.max(HEADER_LEN as u64);
    let reach = |headers: &[u64]| {
        device
            .size()
            .min(headers[headers.len() - 1] + LARGEST_BLOCK + 1)
    };
    while headers.len() <= SAMPLES && at < reach(&headers) {
        let found = headers_from(device, at, search)?.into_iter();
        headers.extend(found.filter(|(_, it)| it.matches(first)).map(|(at, _)| at));
        at += READ;
    }
    headers.truncate(SAMPLES + 1);
    let least = headers.windows(2).map(|pair| pair[1] - pair[0]).min();
    (least.filter(|&least| least > first.data_at && least <= LARGEST_BLOCK + READ))
        .ok_or(Error::Corrupt("cannot tell the size of the erase blocks"))
}

/// Each way to read `device` with erase blocks `stride` apart. The first takes it as it is.
pub fn readings(device: &Device, stride: u64) -> impl Iterator<Item = Flash> + '_ {
    let plain = Flash {
        device: device.clone(),
        block_size: stride,
    };
    // A block has a power of two of pages.
    let pages = (0..stride.trailing_zeros() + 1).map(move |shift| (stride >> shift) as usize);
    let mut layouts = Vec::new();
    for layout in pages.flat_map(NandLayout::all_of) {
        layouts.extend((!layouts.contains(&layout)).then_some(layout));
    }
    let raw = layouts.into_iter().map(move |layout| Flash {
        device: layout.strip(device),
        block_size: stride / layout.raw_len() as u64 * layout.data_len() as u64,
    });
    std::iter::once(plain).chain(raw)
}
