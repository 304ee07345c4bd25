// SPDX-License-Identifier: GPL-2.0

//! FAT, as live USB sticks have it. zrofs does not read its directories, so an image in it is
//! believed only if the table says that its clusters follow each other.

use std::ops::Range;

use super::interface::{Contents, Cost, Searcher, Sighting, Sign, Unread, Wrapper};
use super::region::Region;
use crate::format::fields::Fields;
use crate::format::{Error, Foreign, Result};
use crate::scan::doubt::Doubt;
use crate::source::Device;

/// The number of the first cluster.
const FIRST: u64 = 2;

/// How many entries of the table are read at once.
const STEP: u64 = 4096;

pub const WRAPPER: Wrapper = Wrapper {
    name: "FAT",
    sign: Sign::Start(Foreign::Fat),
    cost: Cost::Header,
    open,
};

struct Geometry {
    table_at: u64,
    data: Range<u64>,
    cluster_len: u64,
    entry_bits: u64,
}

fn open(seen: &Sighting<'_>, _: &mut dyn Searcher) -> Result<Contents> {
    if seen.fills_a_volume {
        return Ok(Unread::new("fat", Foreign::Fat.name(), "mtools or 7z", 0).into());
    }
    let (geometry, device) = (Geometry::parse(seen)?, seen.device.clone());
    let len = geometry.data.end - seen.at;
    let reason = "it is not in one piece in its FAT filesystem; copy it out with mtools or 7z";
    let test = move |image| Ok((!geometry.is_one_run(&device, image)?).then(|| reason.into()));
    let region = Region {
        doubt: Some(Doubt::by_range(test)),
        ..Region::new(seen.at, len, seen.name.into())
    };
    Ok(vec![region].into())
}

impl Geometry {
    fn parse(seen: &Sighting<'_>) -> Result<Self> {
        let mut fields = *Fields::little(seen.bytes).skip(11)?;
        let (sector, per_cluster) = (u64::from(fields.u16()?), u64::from(fields.u8()?));
        let (reserved, tables, root_names) = (fields.u16()?, fields.u8()?, fields.u16()?);
        let (few_sectors, short_table) = (fields.u16()?, fields.skip(1)?.u16()?);
        let (many_sectors, long_table) = (fields.skip(8)?.u32()?, fields.u32()?);
        let either = |short: u16, long: u32| {
            sector * u64::from(if short == 0 { long } else { short.into() })
        };
        if !sector.is_power_of_two() || !per_cluster.is_power_of_two() {
            return Err(Error::Foreign);
        }
        let table_at = seen.at + sector * u64::from(reserved);
        let root_len = (32 * u64::from(root_names)).next_multiple_of(sector);
        let start = table_at + u64::from(tables) * either(short_table, long_table) + root_len;
        let (end, cluster_len) = (
            seen.at + either(few_sectors, many_sectors),
            sector * per_cluster,
        );
        Ok(Self {
            table_at,
            data: start..end,
            cluster_len,
            entry_bits: match end.checked_sub(start).ok_or(Error::Foreign)? / cluster_len {
                _ if short_table == 0 => 32,
                ..4085 => 12,
                _ => 16,
            },
        })
    }

    fn is_one_run(&self, device: &Device, image: Range<u64>) -> Result<bool> {
        let cluster_of = |at: u64| FIRST + at.saturating_sub(self.data.start) / self.cluster_len;
        let last = cluster_of(image.end.min(self.data.end).saturating_sub(1));
        let mask = (1 << self.entry_bits.min(28)) - 1;
        let mut table = Vec::new();
        for first in (cluster_of(image.start)..last).step_by(STEP as usize) {
            let (end, skipped) = (last.min(first + STEP), first * self.entry_bits / 8);
            table.resize((end * self.entry_bits / 8 - skipped) as usize + 4, 0);
            device.read_at(&mut table, self.table_at + skipped)?;
            for cluster in first..end {
                let bit = cluster * self.entry_bits;
                let word = Fields::little(&table[(bit / 8 - skipped) as usize..]).u32()?;
                if u64::from(word >> (bit % 8)) & mask != cluster + 1 {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
