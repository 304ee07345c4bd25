// SPDX-License-Identifier: GPL-2.0

//! The erase blocks that hold data.

use std::cmp::Reverse;
use std::sync::OnceLock;

use super::flash::Flash;
use super::layout::{EraseHeader, VolumeHeader, HEADER_LEN, LAYOUT_VOLUME};
use super::volume::Block;
use crate::format::{Error, Result};
use crate::source::Device;
use crate::sparse::is_blank;

/// Erase blocks in an image. Each takes about 100 bytes of memory.
const MAX_BLOCKS: u64 = 1 << 20;

/// After this many erase blocks with no header, the image is taken to have ended.
const LONGEST_GAP: u64 = 1024;

pub struct Survey {
    pub flash: Device,
    /// The data in an erase block.
    pub room: u64,
    /// In the order of their places, with the newest for each.
    pub blocks: Vec<Block>,
    /// How many erase blocks the image has in all.
    pub count: u64,
    /// The indexes of those whose header had one bad bit.
    pub mended: Vec<u64>,
    /// The indexes of those that hold data, under a header that is damaged more.
    pub lost: Vec<u64>,
    /// The index of the first that has no header and no data. It is bad, or was not read.
    first_blank: Option<u64>,
}

/// Whether flash was never written to, but for a few flipped bits.
fn is_unwritten(bytes: &[u8; HEADER_LEN]) -> bool {
    bytes.iter().map(|byte| byte.count_zeros()).sum::<u32>() <= 8
}

impl Survey {
    pub fn take(flash: Flash, first: &EraseHeader) -> Result<Self> {
        let read = |at: u64| match flash.device.read_array::<HEADER_LEN>(at) {
            Err(error) if error.is_permanent() => Ok([0xff; HEADER_LEN]),
            bytes => bytes,
        };
        let mut survey = Self {
            flash: flash.device.clone(),
            room: flash.block_size - first.data_at,
            blocks: Vec::new(),
            count: 1,
            mended: Vec::new(),
            lost: Vec::new(),
            first_blank: None,
        };
        let (mut has_fresh_table, mut claims) = (false, Vec::new());
        for index in 0..flash.device.size().div_ceil(flash.block_size) {
            let at = index * flash.block_size;
            let erase_header = EraseHeader::parse(&read(at)?);
            if index > survey.count + LONGEST_GAP || erase_header.is_ok_and(|it| !it.matches(first))
            {
                break;
            }
            if index == MAX_BLOCKS {
                return Err(Error::Limit("more than 2^20 erase blocks"));
            }
            // As in Linux, a block counts even if its first header is damaged.
            let bytes = read(at + first.volume_header_at)?;
            let mut header = VolumeHeader::parse(&bytes).ok();
            if header.is_none() && !is_unwritten(&bytes) {
                header = VolumeHeader::mend(bytes);
                let data = read(at + first.data_at)?;
                match header {
                    Some(_) => survey.mended.push(index),
                    None if erase_header.is_err() && is_blank(&bytes) && is_blank(&data) => {
                        survey.first_blank.get_or_insert(index);
                    }
                    // A loss of power may tear a header, but then no data follows it.
                    None if is_unwritten(&data) => {}
                    None => {
                        survey.lost.push(index);
                        claims.extend(VolumeHeader::unchecked(&bytes));
                    }
                }
            } else if header.is_none() && erase_header.is_err() {
                survey.first_blank.get_or_insert(index);
            }
            if let Some(header) = header {
                // Two images from `ubinize` may follow each other, and have the same number.
                let is_fresh_table =
                    (header.volume, header.number, header.sequence) == (LAYOUT_VOLUME, 0, 0);
                if is_fresh_table && std::mem::replace(&mut has_fresh_table, true) {
                    break;
                }
                if u64::from(header.padding) < survey.room
                    && u64::from(header.data_len) <= survey.room
                {
                    survey.blocks.push(Block {
                        header,
                        index,
                        data_at: at + first.data_at,
                        verdict: OnceLock::new(),
                    });
                }
            }
            if erase_header.is_ok() || header.is_some() {
                survey.count = index + 1;
            }
        }
        // What follows the last header is no part of the image.
        survey.lost.retain(|&index| index < survey.count);
        claims.truncate(survey.lost.len());
        survey.keep_newest(claims);
        Ok(survey)
    }

    /// Keeps for each place the newest block that was written in full. It keeps none if a damaged
    /// header `claims` to be newer still.
    fn keep_newest(&mut self, mut claims: Vec<VolumeHeader>) {
        let order = |it: &VolumeHeader| (it.volume, it.number, Reverse(it.sequence));
        let place = |it: &VolumeHeader| (it.volume, it.number);
        self.blocks
            .sort_unstable_by_key(|block| order(&block.header));
        self.blocks.dedup_by(|older, kept| {
            let same = place(&older.header) == place(&kept.header);
            if same && kept.header.is_copy && kept.verify(&self.flash).is_err() {
                std::mem::swap(older, kept);
            }
            same
        });
        claims.sort_unstable_by_key(order);
        self.blocks.retain(|Block { header, .. }| {
            let newest = claims.get(claims.partition_point(|it| place(it) < place(header)));
            newest.is_none_or(|it| place(it) != place(header) || it.sequence <= header.sequence)
        });
    }

    /// Whether every erase block has been read, of flash whose volumes have `reserved` so many.
    pub fn is_whole(&self, reserved: u64) -> bool {
        self.count >= reserved + 2 && self.first_blank.is_none_or(|index| index >= self.count)
    }

    /// Whether blocks are known to be lost where a volume lacks one. `ubinize` writes every block, and numbers
    /// them all 0.
    pub fn has_losses(&self) -> bool {
        !self.lost.is_empty() || self.blocks.iter().all(|block| block.header.sequence == 0)
    }
}
