// SPDX-License-Identifier: GPL-2.0

//! Images that zrofs does not read. Each is listed, with a tool that does, and most are passed over:
//! what the search would find in them are pieces of their files.

use std::io::{BufReader, Read};

use super::interface::{Contents, Cost, Searcher, Sighting, Sign, Unread, Wrapper};
use super::region::name_in;
use crate::format::fields::{Endian, Fields};
use crate::format::{Error, Foreign, Result};

type Open = fn(&Sighting<'_>, &mut dyn Searcher) -> Result<Contents>;

const fn row(name: &'static str, sign: Sign, open: Open) -> Wrapper {
    Wrapper {
        name,
        sign,
        cost: Cost::Header,
        open,
    }
}

const fn anywhere(marks: &'static [&'static [u8]], confirm: fn(&[u8]) -> bool) -> Sign {
    Sign::Anywhere { marks, confirm }
}

fn has(bytes: &[u8], at: usize, mark: &[u8]) -> bool {
    bytes.get(at..).is_some_and(|it| it.starts_with(mark))
}

/// One that takes all the room that it has.
fn plain(seen: &Sighting<'_>, what: &str, tool: &'static str) -> Result<Contents> {
    Ok(Unread::new(seen.name, what, tool, seen.at).into())
}

pub const EXT4: Wrapper = row("ext4", Sign::Refused("e2compr"), |seen, _| {
    const WIDE: u32 = 0x80;
    let bytes = seen.device.read_array::<1024>(seen.at + 1024)?;
    let word = |at: usize| Fields::little(&bytes[at..]).u32().map(u64::from);
    let high = if word(96)? as u32 & WIDE != 0 {
        word(336)?
    } else {
        0
    };
    let (blocks, shift, per_group) = ((high << 32) | word(4)?, word(24)?, word(32)?);
    let groups = blocks.saturating_sub(word(20)?).div_ceil(per_group.max(1));
    // Either rules a chance match out, so one damaged field does not hide it.
    let is_plausible =
        groups.checked_mul(word(40)?) == Some(word(0)?) || per_group == 8192 << shift.min(6);
    if shift > 6 || groups == 0 || !is_plausible {
        return Err(Error::Foreign);
    }
    let cause = seen.refusal.unwrap_or(Error::Foreign);
    Ok(Unread {
        len: Some(blocks.saturating_mul(1024 << shift)),
        label: name_in(&bytes[120..136]),
        ..Unread::new(
            seen.name,
            &format!("an ext4 filesystem ({cause})"),
            "debugfs or 7z",
            seen.at,
        )
    }
    .into())
});

/// Its first node is the superblock, of type 6. A volume need not have the blocks that are unused.
pub const UBIFS: Wrapper = row(
    "ubifs",
    anywhere(&[b"\x31\x18\x10\x06"], |it| has(it, 16, b"\0\x10\0\0\x06")),
    |seen, _| {
        let mut fields = *Fields::little(seen.bytes).skip(36)?;
        let len = u64::from(fields.u32()?) * u64::from(fields.u32()?);
        Ok(Unread {
            len: (!seen.fills_a_volume).then_some(len),
            ..Unread::new(
                seen.name,
                Foreign::Ubifs.name(),
                "ubireader_extract_files",
                seen.at,
            )
        }
        .into())
    },
);

/// A row of numbered sections, each with its length at the end of a header of 64 bytes.
pub const DWARFS: Wrapper = row(
    "dwarfs",
    anywhere(&[b"DWARFS\x02"], |it| has(it, 48, &[0; 4])),
    |seen, search| {
        let mut end = seen.at;
        while let Ok(header) = seen.device.read_array::<64>(end) {
            if !header.starts_with(b"DWARFS") || (end != seen.at && has(&header, 48, &[0; 4])) {
                break;
            }
            search.spend(4096)?;
            let len = Fields::little(&header[56..]).u64()?;
            end = end.saturating_add(len).saturating_add(64);
        }
        Ok(Unread {
            len: Some(end - seen.at),
            ..Unread::new(seen.name, "a DwarFS filesystem", "dwarfsextract", seen.at)
        }
        .into())
    },
);

/// A row of nodes, with erased flash between them.
pub const JFFS2: Wrapper = row(
    "jffs2",
    anywhere(
        &[
            b"\x85\x19\x03\x20",
            b"\x85\x19\x01\xe0",
            b"\x19\x85\x20\x03",
            b"\x19\x85\xe0\x01",
        ],
        |it| it.first_chunk().is_some_and(has_jffs2_checksum),
    ),
    |seen, search| {
        let endian = jffs2_endian(seen.bytes);
        let mut reader = BufReader::new(seen.device.reader(seen.at));
        let (mut at, mut end, mut word) = (seen.at, seen.at, [0; 4]);
        while reader.read_exact(&mut word).is_ok() {
            search.spend(16)?;
            at += 4;
            if word == [0xff; 4] {
                continue;
            }
            if Fields::new(&word, endian).u16()? != 0x1985 || reader.read_exact(&mut word).is_err()
            {
                break;
            }
            let len = u64::from(Fields::new(&word, endian).u32()?).next_multiple_of(4);
            if !(12..1 << 20).contains(&len) || reader.seek_relative(len as i64 - 8).is_err() {
                break;
            }
            at += len - 4;
            end = at;
        }
        Ok(Unread {
            len: Some(end - seen.at),
            ..Unread::new(seen.name, "a JFFS2 filesystem", "jefferson", seen.at)
        }
        .into())
    },
);

fn jffs2_endian(node: &[u8]) -> Endian {
    if node[0] == 0x85 {
        Endian::Little
    } else {
        Endian::Big
    }
}

/// Its CRC starts from 0 and is not inverted. Four bytes of 0xff bring the usual one to that state.
fn has_jffs2_checksum(header: &[u8; 12]) -> bool {
    let crc = !super::checksum::crc32(&[&[0xff; 4], &header[..8]]);
    Fields::new(&header[8..], jffs2_endian(header)).u32() == Ok(crc)
}

pub const PAYLOAD: Wrapper = row(
    "payload",
    anywhere(&[b"CrAU\0\0\0\0\0\0\0"], |it| {
        matches!(it.get(11..15), Some([1 | 2, 0, 0, 0]))
    }),
    |seen, _| plain(seen, "an Android update's payload.bin", "payload-dumper-go"),
);

/// Its parts are each in one piece, so the search goes on inside it.
pub const BOOT: Wrapper = row(
    "bootimg",
    Sign::Head(|it| it.len() >= 2048 && (has(it, 0, b"ANDROID!") || has(it, 0, b"VNDRBOOT"))),
    |seen, _| {
        Ok(Unread {
            is_opaque: false,
            ..Unread::new(
                seen.name,
                "an Android boot image",
                "unpack_bootimg",
                seen.at,
            )
        }
        .into())
    },
);

pub const BTRFS: Wrapper = row("btrfs", anywhere(&[b"_BHRfS_M"], |_| true), |seen, _| {
    const SUPERBLOCK_AT: u64 = 64 << 10;
    let start = seen
        .at
        .checked_sub(SUPERBLOCK_AT + 64)
        .ok_or(Error::Foreign)?;
    // Each copy of the superblock says where it is.
    if seen.device.read_array(seen.at - 16)? != SUPERBLOCK_AT.to_le_bytes() {
        return Err(Error::Foreign);
    }
    Ok(Unread {
        len: Some(Fields::little(seen.bytes).skip(145)?.u64()?),
        ..Unread::new(seen.name, "a Btrfs filesystem", "btrfs restore", start)
    }
    .into())
});

pub const F2FS: Wrapper = row(
    "f2fs",
    Sign::Head(|it| has(it, 1024, b"\x10\x20\xf5\xf2")),
    |seen, _| plain(seen, "an F2FS filesystem", "dump.f2fs"),
);

pub const XFS: Wrapper = row("xfs", Sign::Head(|it| has(it, 0, b"XFSB\0")), |seen, _| {
    plain(seen, "an XFS filesystem", "mount -t xfs")
});

pub const NTFS: Wrapper = row(
    "ntfs",
    Sign::Head(|it| has(it, 3, b"NTFS    ")),
    |seen, _| plain(seen, "an NTFS filesystem", "7z"),
);

pub const EXFAT: Wrapper = row(
    "exfat",
    Sign::Head(|it| has(it, 3, b"EXFAT   ")),
    |seen, _| plain(seen, "an exFAT filesystem", "mount -t exfat"),
);

/// Their clusters lie in the order in which they were written.
pub const VIRTUAL_DISK: Wrapper = row(
    "vdisk",
    Sign::Head(|it| {
        let starts: [&[u8]; 4] = [b"QFI\xfb", b"KDMV", b"conectix", b"vhdxfile"];
        starts.iter().any(|mark| has(it, 0, mark)) || has(it, 64, b"\x7f\x10\xda\xbe")
    }),
    |seen, _| plain(seen, "a virtual machine's disk", "qemu-img convert"),
);
