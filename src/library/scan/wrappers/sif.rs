// SPDX-License-Identifier: GPL-2.0

//! Singularity and Apptainer containers: a table of objects, which is little-endian.

use super::interface::{Contents, Cost, Searcher, Sighting, Sign, Wrapper};
use super::region::{label, Region};
use crate::format::fields::Fields;
use crate::format::{foreign, Error, Result};

const DESCRIPTOR_LEN: usize = 585;
/// Writers make room for 48.
const DESCRIPTORS: u64 = 1024;
const PARTITION: u32 = 0x4004;

pub const WRAPPER: Wrapper = Wrapper {
    name: "SIF",
    sign: Sign::Anywhere {
        marks: &[foreign::SIF.bytes],
        confirm: |bytes| bytes.get(foreign::SIF.bytes.len()) == Some(&0),
    },
    cost: Cost::Table,
    open,
};

fn open(
    &Sighting {
        device, bytes, at, ..
    }: &Sighting<'_>,
    _: &mut dyn Searcher,
) -> Result<Contents> {
    let origin = at.checked_sub(foreign::SIF.at).ok_or(Error::Foreign)?;
    // The version, the architecture, a UUID, two times, and the count of free descriptors.
    let mut fields = *Fields::little(bytes).skip(56)?;
    let (count, table_at) = (fields.u64()?, fields.u64()?);
    let mut table = vec![0; count.min(DESCRIPTORS) as usize * DESCRIPTOR_LEN];
    device.read_at(&mut table, origin.saturating_add(table_at))?;
    let mut regions = Vec::new();
    for descriptor in table.chunks_exact(DESCRIPTOR_LEN) {
        let mut fields = Fields::little(descriptor);
        let (kind, used, id) = (fields.u32()?, fields.u8()?, fields.u32()?);
        let (start, len) = (fields.skip(8)?.u64()?, fields.u64()?);
        // Five more numbers, a name, and the type of filesystem.
        let role = match (kind, fields.skip(40 + 128 + 4)?.u32()?) {
            (PARTITION, 1) => "system",
            (PARTITION, 2) => "primary system",
            (PARTITION, 3) => "data",
            (PARTITION, 4) => "overlay",
            _ => "",
        };
        if used != 0 {
            let label = label(&format!("SIF object {id}"), role.as_bytes());
            let region = Region::new(origin.saturating_add(start), len, label);
            regions.push(region.named(format!("object{id}")));
        }
    }
    Ok(regions.into())
}
