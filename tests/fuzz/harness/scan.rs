// SPDX-License-Identifier: GPL-2.0

//! Scans a file, which tries every parser of a wrapper on it.
//!
//! Of the control bytes, only the [`QUICK`] flag counts, and the third, which gives a quick scan more
//! windows, and more than one pass.

use std::cell::Cell;
use std::sync::LazyLock;

use fastrand::Rng;
use memchr::memmem;
use sha2::{Digest, Sha256};
use zrofs_image::format::{Error, Flow, Options, Result, Volume};
use zrofs_image::scan::{scan, Nand, Settings};
use zrofs_image::source::{Device, HostSource};

use super::image::QUICK;
use super::{mutate, CONTROL_LEN};

/// A changed size easily makes a disk of hundreds of MiB, all blank. A quick scan is cancelled after
/// this many windows of the search, beyond those that the file itself fills.
const QUICK_WINDOWS: usize = 3;
const WINDOW: usize = 256 << 10;

/// The checksums around a larger image are not computed.
const DOUBTED: u64 = 1 << 20;

/// How far into a file a GPT's header is repaired.
const GPT_REACH: usize = 8 << 10;

/// Whatever is listed must lie within the file, and must open as the listed format.
pub fn run(control: [u8; CONTROL_LEN], bytes: &[u8]) -> Result {
    let file = Device::from(bytes.to_vec());
    let windows_left =
        Cell::new(QUICK_WINDOWS + usize::from(control[2] % 16) + bytes.len() / WINDOW);
    // What comes after the pass, and the test for spare bytes, have targets of their own.
    let is_one_pass = control[1] & QUICK != 0 && control[2] == 0;
    let progress = |done| match windows_left.replace(windows_left.get().saturating_sub(1)) {
        _ if is_one_pass && done == file.size() => Flow::Stop,
        ..=1 if control[1] & QUICK != 0 => Flow::Stop,
        _ => Flow::Continue,
    };
    let settings = Settings {
        progress: Some(&progress),
        nand: if is_one_pass {
            Nand::None
        } else {
            Nand::Detect
        },
        all: control[1] & QUICK == 0,
        ..Settings::default()
    };
    let findings = scan(&file, &settings);
    let found = findings.expect("memory cannot fail to be read").found;
    for found in &found {
        assert!(found.place.offset < file.size() && found.size <= found.device.size());
        for doubt in found
            .place
            .doubts
            .iter()
            .filter(|_| found.device.size() < DOUBTED)
        {
            doubt.reason().expect("memory cannot fail to be read");
        }
        if !found.is_readable() {
            continue;
        }
        let options = Options {
            format: Some(found.format),
            ..Options::default()
        };
        let source = HostSource::new(found.device.clone());
        assert!(Volume::open(&source, &options).is_ok_and(|volume| volume.root(&source).is_ok()));
    }
    found.first().map(drop).ok_or(Error::Foreign)
}

/// A place that is seldom inside a SquashFS. That has a target of its own, and a damaged one takes
/// a thousand trial decodings to refuse.
pub fn place(input: &[u8], rng: &mut Rng) -> usize {
    loop {
        let at = mutate::field_place(input, rng);
        if !is_in_squashfs(input, at) || rng.u8(..32) == 0 {
            return at;
        }
    }
}

fn is_in_squashfs(input: &[u8], at: usize) -> bool {
    /// No seed's is longer.
    const REACH: usize = 4 << 10;
    const LENGTH_AT: usize = 40;
    static MAGIC: LazyLock<memmem::FinderRev> = LazyLock::new(|| memmem::FinderRev::new(b"hsqs"));

    let from = at.saturating_sub(REACH);
    MAGIC.rfind(&input[from..at]).is_some_and(|found| {
        let len = input[from + found..]
            .get(LENGTH_AT..)
            .and_then(<[u8]>::first_chunk);
        len.is_some_and(|&len| ((at - from - found) as u64) < u64::from_le_bytes(len))
    })
}

fn crc32(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

/// Makes right the checksums of a UBI, uImage or tar header or of Android's metadata around
/// `at`, and those of a GPT.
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
    repair_android(bytes, at);
    repair_tar(bytes, at);
    let gpts = memmem::find_iter(&bytes[..bytes.len().min(GPT_REACH)], b"EFI PART");
    for header in gpts.collect::<Vec<_>>() {
        repair_gpt(&mut bytes[header..], if header < 4096 { 512 } else { 4096 });
    }
}

/// The seeds have the geometry and each slot of metadata in 4 KiB of their own.
fn repair_android(bytes: &mut [u8], at: usize) -> Option<()> {
    let seal = |bytes: &mut [u8], at: usize| {
        bytes.get_mut(at..at + 32)?.fill(0);
        let digest = Sha256::digest(&*bytes);
        bytes[at..at + 32].copy_from_slice(&digest);
        Some(())
    };
    let block = bytes.get_mut(at - at % 4096..)?;
    let word = |at: usize| Some(u32::from_le_bytes(*block.get(at..)?.first_chunk()?) as usize);
    match block.first_chunk()? {
        b"gDla" => seal(block.get_mut(..52)?, 8),
        b"0PLA" => {
            let (header_len, tables_len) = (word(8)?, word(44)?);
            let digest = Sha256::digest(block.get(header_len..)?.get(..tables_len)?);
            block.get_mut(48..80)?.copy_from_slice(&digest);
            seal(&mut block[..header_len], 12)
        }
        _ => None,
    }
}

/// A tar header's checksum, if `at` lies in one.
fn repair_tar(bytes: &mut [u8], at: usize) -> Option<()> {
    let header = bytes.get_mut(at - at % 512..)?.get_mut(..512)?;
    header[257..].starts_with(b"ustar").then(|| {
        header[148..156].fill(b' ');
        let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
        header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    })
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
