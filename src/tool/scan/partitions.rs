// SPDX-License-Identifier: GPL-2.0

//! MBR and GPT. Neither records the size of its sectors.

use super::magic;
use super::region::{crc32, label, Region};
use crate::device::Device;
use crate::format::fields::Fields;
use crate::format::{Error, Result};

const SECTOR_SIZES: [u64; 4] = [512, 4096, 1024, 2048];

const LOGICAL_PARTITIONS: usize = 256;
const PROTECTIVE: u8 = 0xee;

/// Tools write 16 KiB.
const GPT_TABLE_MAX: u64 = 128 << 10;
const GPT_HEADER_LEN: usize = 92;
const GPT_ENTRY_LEN: u64 = 128;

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
    if !sector.ends_with(&[0x55, 0xaa]) {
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

/// The partitions of the MBR at the start of `device`, numbered as Linux numbers them.
pub fn mbr(device: &Device) -> Result<Vec<Region>> {
    let primary = read_entries(device, 0)?;
    if primary.iter().any(|entry| entry.kind == PROTECTIVE) {
        return Ok(Vec::new());
    }
    // With the right size, partitions start with something. The first size wins a tie.
    let tables = SECTOR_SIZES.map(|size| mbr_partitions(device, &primary, size));
    let starts = |table: &Vec<Region>| {
        let known = |region: &&Region| starts_with_magic(device, region.range.start);
        table.iter().filter(known).count()
    };
    Ok(tables
        .into_iter()
        .rev()
        .max_by_key(starts)
        .unwrap_or_default())
}

fn starts_with_magic(device: &Device, at: u64) -> bool {
    // ext2's lies furthest in.
    (device.read_array::<1084>(at)).is_ok_and(|bytes| magic::find(&bytes).is_some())
}

fn mbr_partitions(device: &Device, primary: &[Entry], sector_size: u64) -> Vec<Region> {
    let region = |number: usize, base: u64, entry: &Entry| {
        let (start, len) = ((base + entry.start) * sector_size, entry.len * sector_size);
        Region::new(start, len, format!("MBR partition {number}"))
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

/// Whether `bytes` start with the intact primary header of a GPT.
pub fn is_gpt(bytes: &[u8]) -> bool {
    let check = || {
        let mut fields = Fields::little(bytes.strip_prefix(b"EFI PART")?);
        let (len, crc) = (fields.skip(4).ok()?.u32().ok()?, fields.u32().ok()?);
        let own_sector = fields.skip(4).ok()?.u64().ok()?;
        let header = bytes
            .get(..len as usize)
            .filter(|it| it.len() >= GPT_HEADER_LEN)?;
        Some(own_sector == 1 && crc == crc32(&[&header[..16], &[0; 4], &header[20..]]))
    };
    check() == Some(true)
}

/// The partitions of the GPT whose header, `bytes`, is at `at`. The disk may start anywhere.
pub fn gpt(device: &Device, bytes: &[u8], at: u64) -> Result<Vec<Region>> {
    let mut fields = *Fields::little(bytes).skip(72)?;
    let table_sector = fields.u64()?;
    let (count, entry_len) = (u64::from(fields.u32()?), u64::from(fields.u32()?));
    let crc = fields.u32()?;
    if entry_len < GPT_ENTRY_LEN || count * entry_len > GPT_TABLE_MAX {
        return Err(Error::Limit("partition table above 128 KiB"));
    }
    let mut table = vec![0; (count * entry_len) as usize];
    for size in SECTOR_SIZES.into_iter().filter(|&size| size <= at) {
        let offset_of = |sector: u64| sector.saturating_mul(size).saturating_add(at - size);
        if device.read_at(&mut table, offset_of(table_sector)).is_err() || crc32(&[&table]) != crc {
            continue;
        }
        let mut regions = Vec::new();
        for (number, entry) in (1..).zip(table.chunks_exact(entry_len as usize)) {
            let mut fields = Fields::little(entry);
            if magic::is_blank(fields.bytes(16)?) {
                continue;
            }
            let (first, last) = (fields.skip(16)?.u64()?, fields.u64()?);
            let units = fields.skip(8)?.bytes(72)?.chunks_exact(2);
            let name: Vec<_> = units.map(|it| u16::from_le_bytes([it[0], it[1]])).collect();
            let name = String::from_utf16_lossy(&name);
            regions.push(Region {
                range: offset_of(first)..offset_of(last.saturating_add(1)),
                label: label(format!("GPT partition {number}"), name.as_bytes()),
            });
        }
        return Ok(regions);
    }
    Err(Error::Corrupt("partition table checksum mismatch"))
}
