// SPDX-License-Identifier: GPL-2.0

//! A volume's bytes, from its erase blocks.

use std::sync::OnceLock;

use super::layout::{checksum, VolumeHeader};
use crate::format::{Error, Result};
use crate::source::{Device, ReadAt};

/// What flash holds where nothing was written.
const ERASED: u8 = 0xff;

/// An erase block that belongs to a volume.
pub struct Block {
    pub header: VolumeHeader,
    /// How many erase blocks come before it.
    pub index: u64,
    /// Where its data is on the flash.
    pub data_at: u64,
    /// What has come of comparing it with its checksum.
    pub verdict: OnceLock<Result>,
}

impl Block {
    /// Compares the data with its checksum. The caller has bounded its length.
    pub fn verify(&self, flash: &Device) -> Result {
        if let Some(&verdict) = self.verdict.get() {
            return verdict;
        }
        let mut data = vec![0; self.header.data_len as usize];
        let verdict = flash.read_at(&mut data, self.data_at).and_then(|()| {
            let matches = checksum(&data) == self.header.data_crc;
            matches
                .then_some(())
                .ok_or(Error::Corrupt("UBI block checksum mismatch"))
        });
        match verdict {
            Err(error) if !error.is_permanent() => verdict,
            _ => *self.verdict.get_or_init(|| verdict),
        }
    }
}

pub struct Volume {
    flash: Device,
    /// In order, with one for each number at the most.
    blocks: Vec<Block>,
    block_size: u64,
    is_static: bool,
    /// Whether a block that it lacks has been lost, and is not just unused.
    misses_blocks: bool,
    size: u64,
}

impl Volume {
    /// `room` is the data in an erase block, which is more than any of `blocks` leaves unused.
    pub fn new(flash: Device, blocks: Vec<Block>, room: u64, has_losses: bool) -> Option<Self> {
        let last = blocks.last()?.header;
        let block_size = room - u64::from(last.padding);
        let before_last = u64::from(last.number) * block_size;
        let size = match last.is_static {
            false => before_last + block_size,
            true if last.used_blocks.saturating_sub(1) > last.number => {
                u64::from(last.used_blocks) * block_size
            }
            true => before_last + block_size.min(last.data_len.into()),
        };
        Some(Self {
            flash,
            blocks,
            block_size,
            is_static: last.is_static,
            misses_blocks: last.is_static || has_losses,
            size,
        })
    }

    /// The first block whose number is no less than that of the one which holds `offset`.
    fn block_from(&self, offset: u64) -> Option<(u64, &Block)> {
        let start = |block: &Block| u64::from(block.header.number) * self.block_size;
        let before = |block: &Block| start(block) + self.block_size <= offset;
        let block = self.blocks.get(self.blocks.partition_point(before))?;
        Some((start(block), block))
    }
}

impl ReadAt for Volume {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> Result {
        while !buffer.is_empty() {
            let within = offset % self.block_size;
            let len = buffer.len().min((self.block_size - within) as usize);
            let (part, rest) = buffer.split_at_mut(len);
            match self.block_from(offset) {
                Some((start, block)) if start <= offset => {
                    if self.is_static {
                        block.verify(&self.flash)?;
                    }
                    self.flash.read_at(part, block.data_at + within)?;
                }
                _ if self.misses_blocks => return Err(Error::Corrupt("a UBI block is missing")),
                _ => part.fill(ERASED),
            }
            (buffer, offset) = (rest, offset + len as u64);
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> u64 {
        (self.block_from(offset)).map_or(self.size, |(start, _)| start.max(offset))
    }
}
