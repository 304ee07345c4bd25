// SPDX-License-Identifier: GPL-2.0

//! Legacy U-Boot images, as `mkimage` writes them. The header is big-endian.

use super::interface::{Contents, Cost, Sighting, Sign, Wrapper};
use super::region::{crc32, label, Region};
use crate::format::fields::{Endian, Fields};
use crate::format::{foreign, Result};

const HEADER_LEN: usize = 64;
const RAMDISK: u8 = 3;
const FILESYSTEM: u8 = 7;

pub const WRAPPER: Wrapper = Wrapper {
    name: "uImage",
    sign: Sign::Anywhere {
        mark: foreign::UIMAGE.bytes,
        confirm: has_right_checksum,
    },
    cost: Cost::Header,
    open,
};

fn has_right_checksum(bytes: &[u8]) -> bool {
    bytes.get(..HEADER_LEN).is_some_and(|header| {
        header[4..8] == crc32(&[&header[..4], &[0; 4], &header[8..]]).to_be_bytes()
    })
}

fn open(seen: &Sighting<'_>) -> Result<Contents> {
    let mut fields = Fields::new(&seen.bytes[..HEADER_LEN], Endian::Big);
    let len = fields.skip(12)?.u32()?;
    let (kind, compression) = (fields.skip(14)?.u8()?, fields.u8()?);
    let name = label(seen.name.into(), fields.rest());
    let hides_a_filesystem = compression != 0 && matches!(kind, RAMDISK | FILESYSTEM);
    let advice = "its payload is compressed; unpack it first, with dumpimage";
    Ok(Contents {
        remark: hides_a_filesystem.then(|| format!("{name}: {advice}")),
        regions: vec![Region::new(seen.at + HEADER_LEN as u64, len.into(), name)],
        ..Contents::default()
    })
}
