// SPDX-License-Identifier: GPL-2.0

//! Scans a file, which tries every parser of a wrapper on it.

use memchr::memmem;
use zrofs_image::format::{Error, Options, Result, Volume};
use zrofs_image::scan::{scan, Settings};
use zrofs_image::source::{Device, HostSource};

/// How far into a file a GPT's header is repaired.
const GPT_REACH: usize = 8 << 10;

/// Whatever is listed must lie within the file, and must open as the listed format.
pub fn run(bytes: &[u8]) -> Result {
    let file = Device::from(bytes.to_vec());
    let findings = scan(&file, &Settings::default());
    let found = findings.expect("memory cannot fail to be read").found;
    for found in &found {
        assert!(found.place.offset < file.size() && found.size <= found.device.size());
        let options = Options {
            format: Some(found.format),
            ..Options::default()
        };
        let source = HostSource::new(found.device.clone());
        assert!(Volume::open(&source, &options).is_ok_and(|volume| volume.root(&source).is_ok()));
    }
    found.first().map(drop).ok_or(Error::Foreign)
}

fn crc32(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

/// Makes right the checksums of a UBI or uImage header around `at`, and those of a GPT.
pub fn repair(bytes: &mut [u8], at: usize) {
    for start in at.saturating_sub(63)..=at {
        let Some(header) = bytes.get_mut(start..start + 64) else {
            break;
        };
        match header[..4] {
            [b'U', b'B', b'I', b'#' | b'!'] => {
                let crc = !crc32(&header[..60]);
                header[60..].copy_from_slice(&crc.to_be_bytes());
            }
            [0x27, 0x05, 0x19, 0x56] => {
                header[4..8].fill(0);
                let crc = crc32(header);
                header[4..8].copy_from_slice(&crc.to_be_bytes());
            }
            _ => {}
        }
    }
    let gpts = memmem::find_iter(&bytes[..bytes.len().min(GPT_REACH)], b"EFI PART");
    for header in gpts.collect::<Vec<_>>() {
        repair_gpt(&mut bytes[header..], if header < 4096 { 512 } else { 4096 });
    }
}

/// `gpt` starts with the header. The table is in the next sector.
fn repair_gpt(gpt: &mut [u8], sector: usize) -> Option<()> {
    let word = |at: usize| Some(u32::from_le_bytes(*gpt.get(at..)?.first_chunk()?) as usize);
    let (header_len, table_len) = (word(12)?, word(80)?.checked_mul(word(84)?)?);
    if let Some(crc) = gpt
        .get(sector..)
        .and_then(|it| it.get(..table_len))
        .map(crc32)
    {
        gpt[88..92].copy_from_slice(&crc.to_le_bytes());
    }
    gpt[16..20].fill(0);
    let crc = crc32(gpt.get(..header_len)?);
    gpt[16..20].copy_from_slice(&crc.to_le_bytes());
    Some(())
}
