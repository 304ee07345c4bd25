// SPDX-License-Identifier: GPL-2.0

//! SIF, uImage and AVM's headers. Each function takes the bytes from a magic on, and where that is.

use super::magic::is_blank;
use super::region::{crc32, label, Region};
use crate::device::Device;
use crate::format::fields::{Endian, Fields};
use crate::format::{Error, Result};

const AVM_HEADER_LEN: usize = 256;
const UIMAGE_HEADER_LEN: usize = 64;

/// SIF's magic follows the line that makes the file a script.
const SIF_MAGIC_AT: u64 = 32;
const SIF_DESCRIPTOR_LEN: usize = 585;
/// Writers make room for 48.
const SIF_DESCRIPTORS: u64 = 1024;
const SIF_PARTITION: u32 = 0x4004;

/// Whether `bytes` start with what lets an ext2 image pass for SquashFS in a FRITZ!Box update.
fn is_avm(bytes: &[u8]) -> bool {
    bytes.starts_with(b"sqsh") && bytes.get(4..AVM_HEADER_LEN).is_some_and(is_blank)
}

/// The header gives no length, so the region is only the start of what follows.
pub fn avm(bytes: &[u8], at: u64) -> Option<Region> {
    is_avm(bytes).then(|| Region::new(at + AVM_HEADER_LEN as u64, 1, "AVM header".into()))
}

/// The payload of a legacy U-Boot image, and whether it is a compressed filesystem.
pub fn uimage(bytes: &[u8], at: u64) -> Result<(Region, bool)> {
    const RAMDISK: u8 = 3;
    const FILESYSTEM: u8 = 7;
    let header = bytes.get(..UIMAGE_HEADER_LEN).ok_or(Error::Foreign)?;
    let mut fields = Fields::new(header, Endian::Big);
    if fields.skip(4)?.u32()? != crc32(&[&header[..4], &[0; 4], &header[8..]]) {
        return Err(Error::Foreign);
    }
    let len = fields.skip(4)?.u32()?;
    let (kind, compression) = (fields.skip(14)?.u8()?, fields.u8()?);
    let name = label("uImage".into(), fields.rest());
    Ok((
        Region::new(at + UIMAGE_HEADER_LEN as u64, len.into(), name),
        compression != 0 && matches!(kind, RAMDISK | FILESYSTEM),
    ))
}

pub fn is_sif(bytes: &[u8]) -> bool {
    bytes.starts_with(b"SIF_MAGIC\0")
}

/// The objects of a Singularity or Apptainer container.
pub fn sif(device: &Device, bytes: &[u8], at: u64) -> Result<Vec<Region>> {
    let origin = at.checked_sub(SIF_MAGIC_AT).ok_or(Error::Foreign)?;
    // The version, the architecture, a UUID, two times, and the count of free descriptors.
    let mut fields = *Fields::little(bytes).skip(56)?;
    let (count, table_at) = (fields.u64()?, fields.u64()?);
    let mut table = vec![0; count.min(SIF_DESCRIPTORS) as usize * SIF_DESCRIPTOR_LEN];
    device.read_at(&mut table, origin.saturating_add(table_at))?;
    let mut regions = Vec::new();
    for descriptor in table.chunks_exact(SIF_DESCRIPTOR_LEN) {
        let mut fields = Fields::little(descriptor);
        let (kind, used, id) = (fields.u32()?, fields.u8()?, fields.u32()?);
        let (start, len) = (fields.skip(8)?.u64()?, fields.u64()?);
        // Five more numbers, a name, and the type of filesystem.
        let role = match (kind, fields.skip(40 + 128 + 4)?.u32()?) {
            (SIF_PARTITION, 1) => "system",
            (SIF_PARTITION, 2) => "primary system",
            (SIF_PARTITION, 3) => "data",
            (SIF_PARTITION, 4) => "overlay",
            _ => "",
        };
        if used != 0 {
            let name = label(format!("SIF object {id}"), role.as_bytes());
            regions.push(Region::new(origin.saturating_add(start), len, name));
        }
    }
    Ok(regions)
}
