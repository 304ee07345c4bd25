// SPDX-License-Identifier: GPL-2.0

//! Dumps in which a flash reader has reversed the bytes of each word. Nothing marks one, so a device
//! on which no image is found is searched again in each such order.

use std::sync::Arc;

use super::interface::Reading;
use crate::format::Result;
use crate::source::{Device, ReadAt};

pub const NAME: &str = "swapped dump";

/// The sizes of flash chips that such readers take.
const SIZES: std::ops::RangeInclusive<u64> = 4 << 10..=256 << 20;

pub fn readings(dump: &Device) -> Vec<Reading> {
    let widths = [4, 2].into_iter().filter(|_| SIZES.contains(&dump.size()));
    let reading = |width| Reading {
        label: format!("dump with swapped {width}-byte words"),
        device: Device::new(Arc::new(Swapped {
            dump: dump.clone(),
            width,
        })),
        stored_at: Box::new(|at| at),
        doubt: None,
    };
    widths.map(reading).collect()
}

struct Swapped {
    dump: Device,
    width: u64,
}

impl ReadAt for Swapped {
    fn size(&self) -> u64 {
        self.dump.size() - self.dump.size() % self.width
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        let (start, end) = (offset - offset % self.width, offset + buffer.len() as u64);
        if start != offset || end % self.width != 0 {
            let mut words = vec![0; (end.next_multiple_of(self.width) - start) as usize];
            self.read_at(&mut words, start)?;
            buffer.copy_from_slice(&words[(offset - start) as usize..][..buffer.len()]);
            return Ok(());
        }
        self.dump.read_at(buffer, offset)?;
        // With a constant width the loops are vectorised.
        match self.width {
            2 => buffer.chunks_exact_mut(2).for_each(<[u8]>::reverse),
            _ => buffer.chunks_exact_mut(4).for_each(<[u8]>::reverse),
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> u64 {
        let data = self.dump.next_data(offset - offset % self.width);
        data - data % self.width
    }
}
