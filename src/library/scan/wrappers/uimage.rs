// SPDX-License-Identifier: GPL-2.0

//! Legacy U-Boot images, as `mkimage` writes them. The header is big-endian. A compressed payload is
//! known by its own first bytes.

use super::checksum::{crc32, crc32_of};
use super::interface::{Contents, Cost, Searcher, Sighting, Sign, Wrapper};
use super::region::{label, name_in, Region};
use crate::format::fields::{Endian, Fields};
use crate::format::{foreign, Result};
use crate::scan::doubt::Doubt;

const HEADER_LEN: usize = 64;

/// `mksquashfs` pads an image with fewer bytes than this.
const PADDING: u64 = 4096;

const RAMDISK: u8 = 3;
/// Several files, behind a list of their sizes.
const MULTI: u8 = 4;
const FIRMWARE: u8 = 5;
const FILESYSTEM: u8 = 7;

const LZO: u8 = 4;

pub const WRAPPER: Wrapper = Wrapper {
    name: "uImage",
    sign: Sign::Anywhere {
        marks: &[foreign::UIMAGE.bytes],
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

fn open(seen: &Sighting<'_>, search: &mut dyn Searcher) -> Result<Contents> {
    let mut fields = Fields::new(&seen.bytes[..HEADER_LEN], Endian::Big);
    let (len, crc) = (fields.skip(12)?.u32()?.into(), fields.skip(8)?.u32()?);
    let (kind, compression) = (fields.skip(2)?.u8()?, fields.u8()?);
    let (label, start) = (label(seen.name, fields.rest()), seen.at + HEADER_LEN as u64);
    let is_filesystem = matches!(kind, RAMDISK | FILESYSTEM);
    if is_filesystem && compression == LZO {
        search.lose(
            seen.at,
            format!("{label}: unsupported feature: lzop; dumpimage and lzop unpack it"),
        );
    }
    let payload = seen.device.part(start..start + len);
    let checksum = Doubt::checksum(&label, move || Ok(crc32_of(&payload)? == crc));
    // A router writes to the flash behind its root filesystem, which its kernel's checksum may cover.
    let doubt = Doubt::by_range(move |image| {
        let is_last = image.end + PADDING > start + len;
        let is_stream = compression != 0 && image.is_empty();
        match is_filesystem || is_stream || is_last {
            true => checksum.reason(),
            false => Ok(None),
        }
    });
    let region = |start, len, is_program| Region {
        doubt: Some(doubt.clone()),
        is_program,
        ..Region::new(start, len, label.clone()).named(name_in(fields.rest()))
    };
    let sizes = (seen.bytes[HEADER_LEN..].chunks_exact(4).take(16))
        .map(|it| u64::from(u32::from_be_bytes([it[0], it[1], it[2], it[3]])))
        .take_while(|&size| size != 0);
    let sizes = Vec::from_iter(sizes);
    let mut at = start + 4 * (sizes.len() as u64 + 1);
    if kind != MULTI || at + sizes.iter().sum::<u64>() > start + len {
        return Ok(vec![region(start, len, !is_filesystem && kind != FIRMWARE)].into());
    }
    let files = sizes.iter().enumerate().map(|(index, &size)| {
        let file = region(at, size, index == 0 && sizes.len() > 1);
        at += size.next_multiple_of(4);
        file
    });
    Ok(Vec::from_iter(files).into())
}
