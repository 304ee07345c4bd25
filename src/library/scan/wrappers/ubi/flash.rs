// SPDX-License-Identifier: GPL-2.0

//! The geometry of the flash, which UBI does not record.

use std::sync::Arc;

use memchr::memmem;

use super::layout::{EraseHeader, HEADER_LEN};
use crate::format::{foreign, Error, Result};
use crate::source::{Device, ReadAt};

/// Bytes in an erase block. Large NAND chips have 8 MiB.
const LARGEST_BLOCK: u64 = 16 << 20;

/// How many headers after the first are measured. A bad block has none.
const SAMPLES: usize = 4;

const READ: u64 = 256 << 10;

/// The bytes in a NAND page, and in the spare area that a raw dump has after each.
const NAND_PAGES: [(u64, u64); 9] = [
    (2048, 64),
    (2048, 128),
    (4096, 128),
    (4096, 224),
    (4096, 256),
    (512, 16),
    (8192, 256),
    (8192, 448),
    (8192, 640),
];

/// Erase blocks, one after another.
pub struct Flash {
    pub device: Device,
    pub block_size: u64,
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
    let fits = move |&(page, spare): &(u64, u64)| {
        stride % (page + spare) == 0 && (stride / (page + spare)).is_power_of_two()
    };
    let raw = NAND_PAGES
        .into_iter()
        .filter(fits)
        .map(move |(page, spare)| {
            let dump = device.clone();
            Flash {
                device: Device::new(Arc::new(WithoutSpare { dump, page, spare })),
                block_size: stride / (page + spare) * page,
            }
        });
    std::iter::once(plain).chain(raw)
}

/// The pages of a raw NAND dump.
struct WithoutSpare {
    dump: Device,
    page: u64,
    spare: u64,
}

impl ReadAt for WithoutSpare {
    fn size(&self) -> u64 {
        self.dump.size() / (self.page + self.spare) * self.page
    }

    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> Result {
        while !buffer.is_empty() {
            let len = buffer.len().min((self.page - offset % self.page) as usize);
            let (part, rest) = buffer.split_at_mut(len);
            (self.dump).read_at(part, offset + offset / self.page * self.spare)?;
            (buffer, offset) = (rest, offset + len as u64);
        }
        Ok(())
    }
}
