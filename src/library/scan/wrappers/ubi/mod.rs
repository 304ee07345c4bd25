// SPDX-License-Identifier: GPL-2.0

//! UBI's volumes, from their erase blocks. Those may lie in any order, with stale and bad ones among
//! them.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | the headers and the volume table |
//! | `flash` | the size of erase blocks, and the spare areas of a raw dump |
//! | `survey` | the erase blocks that hold data |
//! | `volume` | a volume's bytes |

mod flash;
mod layout;
mod survey;
mod volume;

use std::sync::Arc;

use super::interface::{Bytes, Contents, Cost, Inner, Searcher, Sighting, Sign, Wrapper};
use super::region::{label, name_in};
use crate::format::{foreign, Error, Result};
use crate::scan::doubt::Doubt;
use crate::source::Device;
use layout::{EraseHeader, Record, VolumeHeader, LAYOUT_VOLUME, MAX_VOLUMES, RECORD_LEN};
use survey::Survey;
use volume::{Block, Volume};

/// What reading the headers of an erase block counts as, in bytes.
const BLOCK_COST: u64 = 4096;

/// What each node of UBIFS starts with.
const UBIFS: [u8; 4] = [0x31, 0x18, 0x10, 0x06];

pub const WRAPPER: Wrapper = Wrapper {
    name: "UBI",
    sign: Sign::Anywhere {
        // The second is met first only if the first is damaged.
        marks: &[foreign::UBI.bytes, b"UBI!"],
        confirm: |bytes| EraseHeader::parse(bytes).is_ok() || VolumeHeader::parse(bytes).is_ok(),
    },
    cost: Cost::Container,
    open,
};

fn open(seen: &Sighting<'_>, search: &mut dyn Searcher) -> Result<Contents> {
    let (header_at, first) = &flash::next_header(seen.device, seen.at, search)?;
    let stride = flash::stride(&seen.device.clone().skip(*header_at), first, search)?;
    let start = header_at.checked_sub((header_at - seen.at).next_multiple_of(stride));
    let (start, device) = start
        .map(|it| (it, seen.device.clone().skip(it)))
        .ok_or(Error::Foreign)?;
    let device = &device;
    let mut best = None;
    for flash in flash::readings(device, stride).filter(|it| it.block_size > first.data_at) {
        let survey = Survey::take(flash, first)?;
        search.spend(survey.count * BLOCK_COST)?;
        // Only the right reading has an intact table.
        if let Some(table) = volume_table(&survey.flash, &survey.blocks, survey.room) {
            best = Some((survey, Some(table)));
            break;
        }
        best.get_or_insert((survey, None));
    }
    let (survey, table) = best.ok_or(Error::Foreign)?;
    let offset_of = |index| start + index * stride;
    for &index in &survey.mended {
        search.note(
            offset_of(index),
            "UBI: one bad bit in this block's header is corrected".into(),
        );
    }
    for &index in &survey.lost {
        search.lose(
            offset_of(index),
            "UBI: this block's header is damaged, so its data is lost".into(),
        );
    }
    // With no table, the volumes of plain flash lack only their names.
    let is_unsure = table.is_none() && (seen.has_lost_spare || !stride.is_power_of_two());
    let reason = "UBI's volume table cannot be read, so the layout of the NAND dump may be wrong";
    let end = seen.device.size().min(offset_of(survey.count));
    for (mut volume, is_interrupted) in volumes(survey, table.as_deref(), seen, offset_of) {
        volume
            .doubts
            .extend(is_unsure.then(|| Doubt::certain(reason.into())));
        if is_interrupted {
            let cause = Error::Corrupt("an update of the volume was interrupted");
            search.lose(volume.offset, format!("{}: {cause}", volume.label));
        } else {
            search.enter(volume)?;
        }
    }
    Ok(Contents::ending_at(end))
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

/// Each volume, and whether its update was interrupted. `offset_of` tells where the erase block with
/// an index is.
fn volumes(
    survey: Survey,
    table: Option<&[Record]>,
    seen: &Sighting<'_>,
    offset_of: impl Fn(u64) -> u64,
) -> Vec<(Inner, bool)> {
    let reserved = table
        .unwrap_or_default()
        .iter()
        .map(|it| u64::from(it.reserved_blocks));
    let (has_losses, is_whole) = (survey.has_losses(), survey.is_whole(reserved.sum()));
    let (mut blocks, mut volumes) = (survey.blocks, Vec::new());
    while let Some(id) = blocks.last().map(|block| block.header.volume) {
        let mut own = blocks.split_off(blocks.partition_point(|block| block.header.volume < id));
        let record = table.and_then(|table| table.get(id as usize));
        // The blocks of a volume that was removed or made smaller stay until they are erased.
        let reserved = match (table, record) {
            (None, _) if (id as usize) < MAX_VOLUMES => u32::MAX,
            (_, record) => record.map_or(0, |record| record.reserved_blocks),
        };
        own.retain(|block| block.header.number < reserved);
        // UBIFS leaves many blocks unused, and would notice the lack of one that is not.
        let is_ubifs = own
            .first()
            .is_some_and(|it| survey.flash.read_array(it.data_at) == Ok(UBIFS));
        let has_losses = (has_losses || !(is_whole || is_ubifs)) && !seen.unverified;
        let offset = offset_of(own.first().map_or(0, |block| block.index));
        let Some(volume) = Volume::new(survey.flash.clone(), own, survey.room, has_losses) else {
            continue;
        };
        let name = record.map_or(&[][..], |record| &record.name);
        let inner = Inner::new(
            label(&format!("UBI volume {id}"), name),
            name_in(name).or(Some(format!("volume{id}"))),
            offset,
            Bytes::Volume(Device::new(Arc::new(volume))),
        );
        volumes.push((inner, record.is_some_and(|it| it.is_interrupted)));
    }
    volumes.reverse();
    volumes
}
