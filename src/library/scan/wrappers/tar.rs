// SPDX-License-Identifier: GPL-2.0

//! tar archives, with GNU's and pax's long names, large sizes and sparse files.

use std::io::{BufRead, BufReader, Read};

use tar::{EntryType, GnuExtSparseHeader, GnuSparseHeader, Header, PaxExtensions};

use super::archive::{member, Members, MEMBER_COST};
use super::interface::{Bytes, Contents, Cost, Searcher, Sighting, Sign, Wrapper, SMALLEST_IMAGE};
use crate::format::foreign::Mark;
use crate::format::{Error, Foreign, Result};
use crate::source::{cause, Device, Joined, Origin};
use crate::sparse::is_blank;

const BLOCK: u64 = 512;

/// The bytes in a long name or in the pax records of one member.
const MAX_EXTENSION: u64 = 8 << 20;
/// The parts of a sparse file.
const MAX_PARTS: usize = 1 << 18;

const BAD_NUMBER: Error = Error::Corrupt("invalid number in a header");

pub const WRAPPER: Wrapper = Wrapper {
    name: "tar",
    sign: Sign::Packed {
        is_start: |bytes, kind| {
            kind == Some(Foreign::Tar) && bytes.first_chunk().is_some_and(is_header)
        },
        strays: &[Mark {
            at: 257,
            bytes: b"ustar",
        }],
    },
    cost: Cost::Header,
    open,
};

/// What earlier headers have said of the next member.
#[derive(Default)]
struct Extensions {
    path: Option<Vec<u8>>,
    size: Option<u64>,
    /// The length with its holes, if it is sparse.
    real_size: Option<u64>,
    /// The offset and the length of each stored part, in turn.
    map: Vec<u64>,
    /// Whether that map is at the start of the data.
    is_map_in_data: bool,
}

fn is_header(block: &[u8; BLOCK as usize]) -> bool {
    let summed = || block[..148].iter().chain(&[b' '; 8]).chain(&block[156..]);
    let unsigned: i64 = summed().map(|&byte| i64::from(byte)).sum();
    let signed: i64 = summed().map(|&byte| i64::from(byte as i8)).sum();
    (Header::from_byte_slice(block).cksum()).is_ok_and(|it| [unsigned, signed].contains(&it.into()))
}

fn open(seen: &Sighting<'_>, search: &mut dyn Searcher) -> Result<Contents> {
    let (mut members, mut at) = (Members::new(seen.device), seen.at);
    match read_members(seen.device, &mut at, &mut members, search) {
        Err(error) if error.is_permanent() => search.lose(at, format!("tar: {error}")),
        read => read?,
    }
    members.finish(search)?;
    Ok(Contents::ending_at(at))
}

/// Leaves `at` where the archive ends, or where its damage starts.
fn read_members(
    device: &Device,
    at: &mut u64,
    members: &mut Members<'_>,
    search: &mut dyn Searcher,
) -> Result {
    let mut extensions = Extensions::default();
    while *at != device.size() {
        search.spend(MEMBER_COST)?;
        let block = device.read_array(*at)?;
        if is_blank(&block) {
            break;
        } else if !is_header(&block) {
            return Err(Error::Corrupt("header checksum mismatch"));
        }
        let (header, mut start) = (Header::from_byte_slice(&block), *at + BLOCK);
        let (kind, mut len) = (
            header.entry_type(),
            header.entry_size().or(Err(BAD_NUMBER))?,
        );
        match kind {
            EntryType::GNULongName | EntryType::XHeader => {
                let bytes = extension(device, start, len, search)?;
                match kind {
                    EntryType::XHeader => extensions.add_pax(&bytes)?,
                    _ => extensions.path = Some(bytes),
                }
            }
            EntryType::GNULongLink | EntryType::XGlobalHeader => {}
            _ => {
                let mut own = std::mem::take(&mut extensions);
                len = own.size.unwrap_or(len);
                if kind == EntryType::GNUSparse {
                    own.add_gnu_map(header, device, &mut start)?;
                }
                let is_file = kind.is_file() || kind.is_contiguous() || kind.is_gnu_sparse();
                if is_file && own.real_size.unwrap_or(len) >= SMALLEST_IMAGE {
                    let path = own.path.take().unwrap_or(header.path_bytes().into());
                    search.spend(64 * own.map.len() as u64)?;
                    let bytes = own.content(device.clone().skip(start).take(len), search)?;
                    members.add(member("tar", &path, start, bytes), search)?;
                }
            }
        }
        let end = len
            .checked_next_multiple_of(BLOCK)
            .and_then(|it| it.checked_add(start));
        *at = end.ok_or(BAD_NUMBER)?.min(device.size());
        if start.saturating_add(len) > device.size() {
            return Err(Error::Truncated);
        }
    }
    Ok(())
}

fn extension(device: &Device, at: u64, len: u64, search: &mut dyn Searcher) -> Result<Vec<u8>> {
    if len > MAX_EXTENSION {
        return Err(Error::Limit("extended header above 8 MiB"));
    }
    search.spend(len)?;
    let mut bytes = vec![0; len as usize];
    device.read_at(&mut bytes, at).map(|()| bytes)
}

fn number(text: &[u8]) -> Result<u64> {
    let text = std::str::from_utf8(text).ok();
    text.and_then(|it| it.parse().ok()).ok_or(BAD_NUMBER)
}

impl Extensions {
    fn add_number(&mut self, number: u64) -> Result {
        if self.map.len() == 2 * MAX_PARTS {
            return Err(Error::Limit("sparse file of more than 2^18 parts"));
        }
        self.map.push(number);
        Ok(())
    }

    fn add_pax(&mut self, records: &[u8]) -> Result {
        // A record that cannot be split off, such as an xattr with a newline, is none of these.
        for record in PaxExtensions::new(records).flatten() {
            let value = record.value_bytes();
            match record.key_bytes() {
                b"path" => drop(self.path.get_or_insert(value.into())),
                b"GNU.sparse.name" => self.path = Some(value.into()),
                b"size" => self.size = Some(number(value)?),
                b"GNU.sparse.size" | b"GNU.sparse.realsize" => {
                    self.real_size = Some(number(value)?)
                }
                b"GNU.sparse.major" => self.is_map_in_data = number(value)? != 0,
                b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" => {
                    let mut numbers = value.split(|&byte| byte == b',');
                    numbers.try_for_each(|it| self.add_number(number(it)?))?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Reads the map in the header, and moves `start` past the blocks that continue it.
    fn add_gnu_map(&mut self, header: &Header, device: &Device, start: &mut u64) -> Result {
        let gnu = header
            .as_gnu()
            .ok_or(Error::Corrupt("sparse file with no map"))?;
        self.real_size = Some(gnu.real_size().or(Err(BAD_NUMBER))?);
        self.add_gnu_parts(&gnu.sparse)?;
        let (mut more, mut is_extended) = (GnuExtSparseHeader::new(), gnu.is_extended());
        while is_extended {
            device.read_at(more.as_mut_bytes(), *start)?;
            self.add_gnu_parts(more.sparse())?;
            (*start, is_extended) = (*start + BLOCK, more.is_extended());
        }
        Ok(())
    }

    fn add_gnu_parts(&mut self, parts: &[GnuSparseHeader]) -> Result {
        let used = parts.iter().filter(|part| !part.is_empty());
        let mut numbers = used.flat_map(|part| [part.offset(), part.length()]);
        numbers.try_for_each(|number| self.add_number(number.or(Err(BAD_NUMBER))?))
    }

    /// Reads a count and then the map, in lines, and gives where the data starts after those.
    fn add_stored_map(&mut self, stored: &Device, search: &mut dyn Searcher) -> Result<u64> {
        let (mut reader, mut len) = (BufReader::new(stored.reader(0)), 0);
        let mut next = || {
            search.spend(64)?;
            let mut line = Vec::new();
            len += (&mut reader)
                .take(21)
                .read_until(b'\n', &mut line)
                .map_err(cause)? as u64;
            number(line.strip_suffix(b"\n").ok_or(BAD_NUMBER)?)
        };
        for _ in 0..next()?.saturating_mul(2) {
            self.add_number(next()?)?;
        }
        Ok(len.next_multiple_of(BLOCK))
    }

    fn content(mut self, stored: Device, search: &mut dyn Searcher) -> Result<Bytes> {
        let Some(size) = self.real_size else {
            return Ok(Bytes::Stored(stored.size()));
        };
        let mut at = match self.is_map_in_data {
            true => self.add_stored_map(&stored, search)?,
            false => 0,
        };
        let (mut file, mut end) = (Joined::new(stored), 0);
        let hole = |from: u64, to: u64| {
            to.checked_sub(from)
                .ok_or(Error::Corrupt("invalid sparse map"))
        };
        for part in self.map.chunks_exact(2) {
            file.push(hole(end, part[0])?, Origin::Zeros)?;
            file.push(part[1], Origin::At(at))?;
            (at, end) = (at + part[1], part[0] + part[1]);
        }
        file.push(hole(end, size)?, Origin::Zeros)?;
        Ok(Bytes::Made(file.into()))
    }
}
