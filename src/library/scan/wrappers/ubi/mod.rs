// SPDX-License-Identifier: GPL-2.0

//! UBI's volumes, from their erase blocks. Those may lie in any order, with stale and bad ones among
//! them.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | the headers and the volume table |
//! | `flash` | the size of erase blocks, and the spare areas of a raw dump |
//! | `volume` | a volume's bytes |

mod flash;
mod layout;
mod volume;

use std::cmp::Reverse;
use std::sync::{Arc, OnceLock};

use super::interface::{Contents, Cost, Inner, Sighting, Sign, Wrapper};
use super::region::label;
use crate::format::{foreign, Error, Result};
use crate::source::Device;
use flash::Flash;
use layout::{
    EraseHeader, Record, VolumeHeader, HEADER_LEN, LAYOUT_VOLUME, MAX_VOLUMES, RECORD_LEN,
};
use volume::{Block, Volume};

/// Erase blocks in an image. Each takes 64 bytes of memory.
const MAX_BLOCKS: u64 = 1 << 20;

/// After this many erase blocks with no header, the image is taken to have ended.
const LONGEST_GAP: u64 = 1024;

pub const WRAPPER: Wrapper = Wrapper {
    name: "UBI",
    sign: Sign::Anywhere {
        mark: foreign::UBI.bytes,
        confirm: |bytes| EraseHeader::parse(bytes).is_ok(),
    },
    cost: Cost::Container,
    open,
};

fn open(seen: &Sighting<'_>) -> Result<Contents> {
    let (device, first) = (
        &seen.device.clone().skip(seen.at),
        &EraseHeader::parse(seen.bytes)?,
    );
    let stride = flash::stride(device, first)?;
    let mut fallback = None;
    for flash in flash::readings(device, stride).filter(|it| it.block_size > first.data_at) {
        let (blocks, count) = read_headers(&flash, first)?;
        let blocks = newest(&flash.device, blocks);
        let room = flash.block_size - first.data_at;
        let table = volume_table(&flash.device, &blocks, room);
        let offset_of = |index| seen.at + index * stride;
        let ubi = Contents {
            end: Some(seen.device.size().min(offset_of(count))),
            devices: volumes(&flash.device, blocks, table.as_deref(), room, offset_of),
            ..Contents::default()
        };
        // Only the right reading has an intact table. With none, the volumes lack only their names.
        if table.is_some() {
            return Ok(ubi);
        }
        fallback.get_or_insert(ubi);
    }
    fallback.ok_or(Error::Foreign)
}

/// The erase blocks that hold data, and how many the image has in all.
fn read_headers(flash: &Flash, first: &EraseHeader) -> Result<(Vec<Block>, u64)> {
    let read = |at: u64| match flash.device.read_array::<HEADER_LEN>(at) {
        Err(error) if error.is_permanent() => Ok([0; HEADER_LEN]),
        bytes => bytes,
    };
    let room = flash.block_size - first.data_at;
    let (mut blocks, mut count, mut has_fresh_table) = (Vec::new(), 1, false);
    for index in 0..flash.device.size().div_ceil(flash.block_size) {
        let at = index * flash.block_size;
        let erase_header = EraseHeader::parse(&read(at)?);
        if index > count + LONGEST_GAP || erase_header.is_ok_and(|it| !it.matches(first)) {
            break;
        }
        if index == MAX_BLOCKS {
            return Err(Error::Limit("more than 2^20 erase blocks"));
        }
        // As in Linux, a block counts even if its first header is damaged.
        let header = VolumeHeader::parse(&read(at + first.volume_header_at)?);
        if let Ok(header) = header {
            // Two images from `ubinize` may follow each other, and have the same number.
            let is_fresh_table =
                (header.volume, header.number, header.sequence) == (LAYOUT_VOLUME, 0, 0);
            if is_fresh_table && std::mem::replace(&mut has_fresh_table, true) {
                break;
            }
            if u64::from(header.padding) < room && u64::from(header.data_len) <= room {
                blocks.push(Block {
                    header,
                    index,
                    data_at: at + first.data_at,
                    verified: OnceLock::new(),
                });
            }
        }
        if erase_header.is_ok() || header.is_ok() {
            count = index + 1;
        }
    }
    Ok((blocks, count))
}

/// Sorts the blocks, and keeps for each place the newest that was written in full.
fn newest(flash: &Device, mut blocks: Vec<Block>) -> Vec<Block> {
    let place = |block: &Block| (block.header.volume, block.header.number);
    blocks.sort_unstable_by_key(|block| (place(block), Reverse(block.header.sequence)));
    blocks.dedup_by(|older, kept| {
        let same = place(older) == place(kept);
        if same && kept.header.is_copy && kept.verify(flash).is_err() {
            std::mem::swap(older, kept);
        }
        same
    });
    blocks
}

/// The first intact one of the two copies.
fn volume_table(flash: &Device, blocks: &[Block], room: u64) -> Option<Vec<Record>> {
    let mut bytes = vec![0; MAX_VOLUMES.min(room as usize / RECORD_LEN) * RECORD_LEN];
    let copies = blocks.iter().filter(|it| it.header.volume == LAYOUT_VOLUME);
    copies.take(2).find_map(|block| {
        flash.read_at(&mut bytes, block.data_at).ok()?;
        let records = bytes.chunks_exact(RECORD_LEN).map(Record::parse);
        records.collect::<Result<_>>().ok()
    })
}

/// `offset_of` tells where the erase block with an index is.
fn volumes(
    flash: &Device,
    mut blocks: Vec<Block>,
    table: Option<&[Record]>,
    room: u64,
    offset_of: impl Fn(u64) -> u64,
) -> Vec<Inner> {
    let mut volumes = Vec::new();
    while let Some(id) = blocks.last().map(|block| block.header.volume) {
        let mut own = blocks.split_off(blocks.partition_point(|block| block.header.volume < id));
        let record = table.and_then(|table| table.get(id as usize));
        // The blocks of a volume that was removed or made smaller stay until they are erased.
        let reserved = match (table, record) {
            (None, _) if (id as usize) < MAX_VOLUMES => u32::MAX,
            (_, record) => record.map_or(0, |record| record.reserved_blocks),
        };
        own.retain(|block| block.header.number < reserved);
        let offset = offset_of(own.first().map_or(0, |block| block.index));
        let Some(volume) = Volume::new(flash.clone(), own, room) else {
            continue;
        };
        let name = record.map_or(&[][..], |record| &record.name);
        volumes.push(Inner {
            label: label(format!("UBI volume {id}"), name),
            offset,
            device: match record {
                Some(record) if record.is_interrupted => {
                    Err(Error::Corrupt("an update of the volume was interrupted"))
                }
                _ => Ok(Device::new(Arc::new(volume))),
            },
        });
    }
    volumes.reverse();
    volumes
}
