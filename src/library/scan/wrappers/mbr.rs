// SPDX-License-Identifier: GPL-2.0

//! DOS partition tables, with their logical partitions.

use super::interface::{Contents, Cost, Searcher, Sighting, Sign, Wrapper};
use super::region::{Region, SECTOR_SIZES};
use crate::format::fields::Fields;
use crate::format::{foreign, Error, Foreign, Result};
use crate::source::Device;

const LOGICAL_PARTITIONS: usize = 256;
const PROTECTIVE: u8 = 0xee;

pub const WRAPPER: Wrapper = Wrapper {
    name: "MBR",
    sign: Sign::Start(Foreign::Mbr),
    cost: Cost::Table,
    open,
};

/// An entry of an MBR, or of the record before a logical partition. It counts in sectors.
#[derive(Clone, Copy)]
struct Entry {
    kind: u8,
    start: u64,
    len: u64,
}

impl Entry {
    fn is_used(&self) -> bool {
        self.kind != 0 && self.len != 0
    }

    fn is_extended(&self) -> bool {
        self.is_used() && matches!(self.kind, 0x05 | 0x0f | 0x85)
    }
}

fn read_entries(device: &Device, at: u64) -> Result<Vec<Entry>> {
    let sector = device.read_array::<512>(at)?;
    if !sector.ends_with(foreign::MBR.bytes) {
        return Err(Error::Foreign);
    }
    let parse = |bytes| {
        let mut fields = Fields::little(bytes);
        if !matches!(fields.u8()?, 0 | 0x80) {
            return Err(Error::Foreign);
        }
        Ok(Entry {
            kind: fields.skip(3)?.u8()?,
            start: fields.skip(3)?.u32()?.into(),
            len: fields.u32()?.into(),
        })
    };
    sector[446..510].chunks_exact(16).map(parse).collect()
}

fn open(seen: &Sighting<'_>, _: &mut dyn Searcher) -> Result<Contents> {
    let disk = &seen.device.clone().skip(seen.at);
    let primary = read_entries(disk, 0).unwrap_or_default();
    if primary.iter().any(|entry| entry.kind == PROTECTIVE) {
        return Ok(Contents::default());
    }
    // With the right size, partitions start with something. The first size wins a tie.
    let tables = SECTOR_SIZES.map(|size| partitions(disk, &primary, size));
    let has_magic = |region: &&Region| {
        // ext2's lies furthest in.
        let start = disk.read_array::<1084>(region.range.start);
        start.is_ok_and(|bytes| (seen.has_magic)(&bytes))
    };
    let starts = |table: &Vec<Region>| table.iter().filter(has_magic).count();
    let mut table = (tables.into_iter().rev().max_by_key(starts)).unwrap_or_default();
    for Region { range, .. } in &mut table {
        *range = seen.at + range.start..seen.at + range.end;
    }
    Ok(table.into())
}

/// They are numbered as Linux numbers them.
fn partitions(device: &Device, primary: &[Entry], sector_size: u64) -> Vec<Region> {
    let region = |number: usize, base: u64, entry: &Entry| {
        let (start, len) = ((base + entry.start) * sector_size, entry.len * sector_size);
        Region::new(start, len, format!("MBR partition {number}"))
            .named(format!("partition{number}"))
    };
    let holds_data = |entry: &Entry| entry.is_used() && !entry.is_extended();
    let numbered = (1..).zip(primary).filter(|(_, entry)| holds_data(entry));
    let mut regions: Vec<_> = numbered.map(|(n, entry)| region(n, 0, entry)).collect();
    let Some(extended) = primary.iter().find(|entry| entry.is_extended()) else {
        return regions;
    };
    // A partition counts from its own record, and the next record from the first.
    let (mut record, mut seen, mut number) = (extended.start, Vec::new(), 5);
    while seen.len() < LOGICAL_PARTITIONS && !seen.contains(&record) {
        seen.push(record);
        let entries = read_entries(device, record * sector_size).unwrap_or_default();
        if let Some(entry) = entries.iter().find(|entry| holds_data(entry)) {
            regions.push(region(number, record, entry));
            number += 1;
        }
        if let Some(link) = entries.iter().find(|entry| entry.is_extended()) {
            record = extended.start + link.start;
        }
    }
    regions
}
