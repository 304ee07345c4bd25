// SPDX-License-Identifier: GPL-2.0

//! GUID partition tables. The disk may start anywhere.

use super::checksum::crc32;
use super::interface::{Contents, Cost, Searcher, Sighting, Sign, Wrapper};
use super::region::{label, name_in, Region, SECTOR_SIZES};
use crate::format::fields::Fields;
use crate::format::{foreign, Error, Result};
use crate::sparse::is_blank;

/// Tools write 16 KiB.
const TABLE_MAX: u64 = 128 << 10;
const HEADER_LEN: usize = 92;
const ENTRY_LEN: u64 = 128;

pub const WRAPPER: Wrapper = Wrapper {
    name: "GPT",
    sign: Sign::Anywhere {
        marks: &[foreign::GPT.bytes],
        confirm: is_primary_header,
    },
    cost: Cost::Table,
    open,
};

/// Whether `bytes` start with the intact primary header of a GPT.
fn is_primary_header(bytes: &[u8]) -> bool {
    let check = || {
        let mut fields = Fields::little(bytes.strip_prefix(foreign::GPT.bytes)?);
        let (len, crc) = (fields.skip(4).ok()?.u32().ok()?, fields.u32().ok()?);
        let own_sector = fields.skip(4).ok()?.u64().ok()?;
        let header = bytes
            .get(..len as usize)
            .filter(|it| it.len() >= HEADER_LEN)?;
        Some(own_sector == 1 && crc == crc32(&[&header[..16], &[0; 4], &header[20..]]))
    };
    check() == Some(true)
}

fn open(
    &Sighting {
        device, bytes, at, ..
    }: &Sighting<'_>,
    _: &mut dyn Searcher,
) -> Result<Contents> {
    let mut fields = *Fields::little(bytes).skip(72)?;
    let table_sector = fields.u64()?;
    let (count, entry_len) = (u64::from(fields.u32()?), u64::from(fields.u32()?));
    let crc = fields.u32()?;
    if entry_len < ENTRY_LEN || count * entry_len > TABLE_MAX {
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
            if is_blank(fields.bytes(16)?) {
                continue;
            }
            let (first, last) = (fields.skip(16)?.u64()?, fields.u64()?);
            let units = fields.skip(8)?.bytes(72)?.chunks_exact(2);
            let name: Vec<_> = units.map(|it| u16::from_le_bytes([it[0], it[1]])).collect();
            let name = String::from_utf16_lossy(&name);
            let (start, end) = (offset_of(first), offset_of(last.saturating_add(1)));
            let label = label(&format!("GPT partition {number}"), name.as_bytes());
            let name = name_in(name.as_bytes()).unwrap_or(format!("partition{number}"));
            regions.push(Region::new(start, end.saturating_sub(start), label).named(name));
        }
        return Ok(regions.into());
    }
    Err(Error::Corrupt("partition table checksum mismatch"))
}
