// SPDX-License-Identifier: GPL-2.0

//! The geometry of the flash, which UBI does not record.

use memchr::memmem;

use super::layout::{EraseHeader, HEADER_LEN};
use crate::format::{foreign, Error, Result};
use crate::scan::wrappers::nand::NandLayout;
use crate::source::Device;

/// Bytes in an erase block. Large NAND chips have 8 MiB.
const LARGEST_BLOCK: u64 = 16 << 20;

/// How many headers after the first are measured. A bad block has none.
const SAMPLES: usize = 4;

const READ: u64 = 256 << 10;

/// Erase blocks, one after another.
pub struct Flash {
    pub device: Device,
    pub block_size: u64,
}

/// The first intact header of an erase block from `start` on, and where it is.
pub fn next_header(device: &Device, start: u64) -> Result<(u64, EraseHeader)> {
    let mut buffer = Vec::new();
    for at in (start..device.size().min(start + LARGEST_BLOCK)).step_by(READ as usize) {
        buffer.resize(
            (READ + HEADER_LEN as u64).min(device.size() - at) as usize,
            0,
        );
        device.skim(&mut buffer, at)?;
        let parse = |found: usize| {
            Some((
                at + found as u64,
                EraseHeader::parse(&buffer[found..]).ok()?,
            ))
        };
        if let Some(header) = memmem::find_iter(&buffer, foreign::UBI.bytes).find_map(parse) {
            return Ok(header);
        }
    }
    Err(Error::Corrupt("no erase block has its first header"))
}

/// How far apart the erase blocks at the start of `device` are: the least gap between headers.
pub fn stride(device: &Device, first: &EraseHeader) -> Result<u64> {
    let mut headers = vec![0];
    let mut buffer = Vec::new();
    let mut at = first.data_at.max(HEADER_LEN as u64);
    let reach = |headers: &[u64]| {
        device
            .size()
            .min(headers[headers.len() - 1] + LARGEST_BLOCK + 1)
    };
    while headers.len() <= SAMPLES && at < reach(&headers) {
        buffer.resize(
            (READ + HEADER_LEN as u64).min(device.size() - at) as usize,
            0,
        );
        device.read_at(&mut buffer, at)?;
        for found in memmem::find_iter(&buffer, foreign::UBI.bytes) {
            let is_next = EraseHeader::parse(&buffer[found..]).is_ok_and(|it| it.matches(first));
            if is_next && (found as u64) < READ && headers.len() <= SAMPLES {
                headers.push(at + found as u64);
            }
        }
        at += READ;
    }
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
