// SPDX-License-Identifier: GPL-2.0

//! zip archives: by their central directory, or else by the header before each member.

use std::io;

use rawzip::{CompressionMethod as Method, ReaderAt, ZipArchive, ZipLocator};

use super::archive::{member, Members, MEMBER_COST};
use super::checksum::crc32_of;
use super::interface::{Bytes, Contents, Cost, Searcher, Sighting, Sign, Wrapper, SMALLEST_IMAGE};
use super::packing::Packing;
use super::region::label;
use crate::format::fields::Fields;
use crate::format::foreign::Mark;
use crate::format::{unless_damaged, Error, Foreign, Result};
use crate::scan::doubt::Doubt;
use crate::source::{cause, Device};

/// How far from the end of its device the directory is looked for.
const TRAILER: u64 = 1 << 20;

const HEADER: &[u8; 4] = b"PK\x03\x04";
const DESCRIPTOR: &[u8; 4] = b"PK\x07\x08";
const DIRECTORY: &[u8; 4] = b"PK\x01\x02";

pub const WRAPPER: Wrapper = Wrapper {
    name: "zip",
    sign: Sign::Packed {
        is_start: |_, kind| kind == Some(Foreign::Zip),
        strays: &[Mark {
            at: 0,
            bytes: HEADER,
        }],
    },
    cost: Cost::Header,
    open,
};

/// What the directory or a header says of a member.
struct Entry {
    path: Vec<u8>,
    method: Method,
    is_encrypted: bool,
    start: u64,
    /// `None` if these follow the member, which was written to a pipe.
    sizes: Option<Sizes>,
}

#[derive(Clone, Copy)]
struct Sizes {
    stored: u64,
    decoded: u64,
    crc: u32,
}

struct Reader(Device);

impl ReaderAt for Reader {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_some(buffer, offset).map_err(io::Error::other)
    }
}

fn explain(error: rawzip::Error) -> Error {
    match error.into_kind() {
        rawzip::ErrorKind::IO(error) => cause(error),
        _ => Error::Corrupt("invalid directory or header"),
    }
}

fn open(seen: &Sighting<'_>, search: &mut dyn Searcher) -> Result<Contents> {
    let mut buffer = vec![0; rawzip::MAX_CENTRAL_DIRECTORY_RECORD_SIZE];
    let mut members = Members::new(seen.device);
    let end = match unless_damaged(locate(seen, &mut buffer, search))? {
        Some(archive) => read_directory(&archive, &mut buffer, &mut members, search)?,
        None => read_headers(seen, &mut members, search)?,
    };
    members.finish(search)?;
    Ok(Contents::ending_at(end))
}

/// The archive, if its directory is whole and is that of the member which has been seen.
fn locate(
    seen: &Sighting<'_>,
    buffer: &mut [u8],
    search: &mut dyn Searcher,
) -> Result<ZipArchive<Reader>> {
    let (reader, size) = (Reader(seen.device.clone()), seen.device.size());
    search.spend(size.min(TRAILER) + buffer.len() as u64)?;
    let locator = ZipLocator::new().max_search_space(TRAILER.min(size - seen.at));
    let archive =
        (locator.locate_in_reader(reader, buffer, size)).map_err(|(_, it)| explain(it))?;
    let (mut entries, mut is_listed) = (archive.entries(buffer), false);
    while let Some(entry) = entries.next_entry().map_err(explain)? {
        search.spend(MEMBER_COST + entry.file_path().len() as u64)?;
        is_listed |= entry.local_header_offset() == seen.at;
    }
    is_listed.then_some(archive).ok_or(Error::Foreign)
}

/// Gives where the archive ends.
fn read_directory(
    archive: &ZipArchive<Reader>,
    buffer: &mut [u8],
    members: &mut Members<'_>,
    search: &mut dyn Searcher,
) -> Result<u64> {
    let mut records = archive.entries(buffer);
    while let Some(record) = records.next_entry().map_err(explain)? {
        if record.is_dir() || record.uncompressed_size_hint() < SMALLEST_IMAGE {
            continue;
        }
        let (path, at) = (record.file_path().as_bytes(), record.local_header_offset());
        let added = archive
            .get_entry(record.wayfinder())
            .map_err(explain)
            .and_then(|data| {
                let entry = Entry {
                    path: path.into(),
                    method: record.compression_method(),
                    is_encrypted: record.flags().is_encrypted(),
                    start: data.compressed_data_range().0,
                    sizes: Some(Sizes {
                        stored: record.compressed_size_hint(),
                        decoded: record.uncompressed_size_hint(),
                        crc: record.crc32(),
                    }),
                };
                entry.add(&archive.get_ref().0, members, search)
            });
        tolerate(added, path, at, search)?;
    }
    Ok(archive.end_offset())
}

/// Turns the damage of one member into a remark.
fn tolerate<T>(
    result: Result<T>,
    path: &[u8],
    at: u64,
    search: &mut dyn Searcher,
) -> Result<Option<T>> {
    if let Some(error) = result.as_ref().err().filter(|it| it.is_permanent()) {
        search.lose(at, format!("{}: {error}", label("zip member", path)));
    }
    unless_damaged(result)
}

/// Goes from one member to the next, and gives where that ends.
fn read_headers(
    seen: &Sighting<'_>,
    members: &mut Members<'_>,
    search: &mut dyn Searcher,
) -> Result<u64> {
    let mut at = seen.at;
    while let Some(entry) = unless_damaged(Entry::read(seen.device, at))? {
        search.spend(MEMBER_COST + (entry.start - at))?;
        let end = tolerate(
            entry.add(seen.device, members, search),
            &entry.path,
            at,
            search,
        )?;
        let stated = entry.sizes.map(|it| entry.start.saturating_add(it.stored));
        at = end
            .or(stated)
            .unwrap_or(entry.start)
            .min(seen.device.size());
    }
    if seen.device.read_array(at) != Ok(*DIRECTORY) {
        search.lose(
            seen.at,
            "zip: it has no directory at its end, so it is truncated".into(),
        );
    }
    Ok(at)
}

impl Entry {
    fn read(device: &Device, at: u64) -> Result<Self> {
        const ENCRYPTED: u16 = 1;
        const HAS_DESCRIPTOR: u16 = 8;
        const ZIP64: u16 = 1;

        let header = device.read_array::<30>(at)?;
        let mut fields = Fields::little(header.strip_prefix(HEADER).ok_or(Error::Foreign)?);
        let (flags, method, crc) = (
            fields.skip(2)?.u16()?,
            fields.u16()?,
            fields.skip(4)?.u32()?,
        );
        let (mut stored, mut decoded) = (u64::from(fields.u32()?), u64::from(fields.u32()?));
        let (path_len, extra_len) = (usize::from(fields.u16()?), usize::from(fields.u16()?));
        let mut path = vec![0; path_len + extra_len];
        device.read_at(&mut path, at + header.len() as u64)?;
        let extra = path.split_off(path_len);
        let mut extra = Fields::little(&extra);
        while let (Ok(kind), Ok(len)) = (extra.u16(), extra.u16()) {
            let mut field = Fields::little(extra.bytes(len.into()).unwrap_or_default());
            if let (ZIP64, Ok(first), Ok(second)) = (kind, field.u64(), field.u64()) {
                (decoded, stored) = (first, second);
            }
        }
        Ok(Self {
            path,
            method: method.into(),
            is_encrypted: flags & ENCRYPTED != 0,
            start: at + (header.len() + path_len + extra_len) as u64,
            sizes: (flags & HAS_DESCRIPTOR == 0).then_some(Sizes {
                stored,
                decoded,
                crc,
            }),
        })
    }

    fn packing(&self) -> Result<Option<Packing>> {
        Ok(Some(match self.method {
            _ if self.is_encrypted => return Err(Error::Unsupported("encryption")),
            Method::STORE => return Ok(None),
            Method::DEFLATE => Packing::Deflate,
            Method::DEFLATE64 => Packing::Deflate64,
            Method::BZIP2 => Packing::Bzip2,
            Method::LZMA => Packing::ZipLzma(self.sizes.map_or(u64::MAX, |it| it.decoded)),
            Method::ZSTD | Method::ZSTD_DEPRECATED => Packing::Zstd,
            Method::XZ => Packing::Xz,
            other => return Err(Error::Unknown("zip method", other.as_u16().into())),
        }))
    }

    /// Has the member searched, and gives where it ends.
    fn add(
        &self,
        outer: &Device,
        members: &mut Members<'_>,
        search: &mut dyn Searcher,
    ) -> Result<u64> {
        let stated_end = self.sizes.map(|it| self.start.saturating_add(it.stored));
        let stored = outer.clone().take(stated_end.unwrap_or(u64::MAX));
        let (bytes, end) = match (self.packing()?, self.sizes) {
            (None, Some(sizes)) => (Bytes::Stored(sizes.stored), 0),
            (None, None) => return Err(Error::Corrupt("only the lost directory has its length")),
            (Some(packing), _) => {
                let unpacked = packing.unpack(&stored, self.start, search)?;
                tolerate(
                    unpacked.damage.map_or(Ok(()), Err),
                    &self.path,
                    self.start,
                    search,
                )?;
                (Bytes::Made(unpacked.device), unpacked.end)
            }
        };
        let mut member = member("zip", &self.path, self.start, bytes);
        let device = member.device(outer);
        let (crc, end) = match self.sizes.zip(stated_end) {
            Some((sizes, end)) => (Some(sizes.crc), end),
            None => read_descriptor(outer, end),
        };
        let is_whole = self.sizes.is_none_or(|it| it.decoded == device.size());
        let matches = move || Ok(is_whole && Some(crc32_of(&device)?) == crc);
        member.doubts.push(Doubt::checksum(&member.label, matches));
        members.add(member, search).map(|()| end)
    }
}

/// The checksum at `at`, and where the sizes after it end. Those have 4 bytes each, or 8.
fn read_descriptor(device: &Device, at: u64) -> (Option<u32>, u64) {
    let at = at
        + if device.read_array(at) == Ok(*DESCRIPTOR) {
            4
        } else {
            0
        };
    let is_short =
        matches!(device.read_array(at + 12), Ok(next) if [*HEADER, *DIRECTORY].contains(&next));
    (
        device.read_array(at).map(u32::from_le_bytes).ok(),
        at + if is_short { 12 } else { 20 },
    )
}
