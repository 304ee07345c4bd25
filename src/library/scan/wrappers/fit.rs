// SPDX-License-Identifier: GPL-2.0

//! U-Boot's flattened image trees: a device tree, big-endian, with a node under `/images` for each
//! payload. A compressed payload is known by its own first bytes.

use std::io::{BufReader, Read, Seek};

use super::checksum::{crc32_of, digest_of};
use super::interface::{Contents, Cost, Searcher, Sighting, Sign, Wrapper};
use super::region::{label, name_in, Region};
use crate::format::fields::{Endian, Fields};
use crate::format::{Error, Result};
use crate::scan::doubt::Doubt;
use crate::source::{cause, Device, DeviceReader};

const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const NOTHING: u32 = 4;

const MAX_TOKENS: usize = 1 << 16;
const MAX_STRINGS: u32 = 64 << 10;
/// The longest name or value that is of use.
const MAX_VALUE: usize = 256;

pub const WRAPPER: Wrapper = Wrapper {
    name: "FIT",
    sign: Sign::Anywhere {
        marks: &[b"\xd0\x0d\xfe\xed"],
        confirm: |bytes| bytes.get(20..24) == Some(&[0, 0, 0, 17]),
    },
    cost: Cost::Table,
    open,
};

/// A node under `/images`.
#[derive(Default)]
struct Payload {
    name: Vec<u8>,
    kind: Vec<u8>,
    compression: Vec<u8>,
    start: Option<u64>,
    len: u64,
    /// The algorithm and the value of each node below it.
    hashes: Vec<(Vec<u8>, Vec<u8>)>,
}

struct Tokens(BufReader<DeviceReader>);

impl Tokens {
    fn word(&mut self) -> Result<[u8; 4]> {
        let mut word = [0; 4];
        self.0.read_exact(&mut word).map_err(cause)?;
        Ok(word)
    }

    fn number(&mut self) -> Result<u32> {
        self.word().map(u32::from_be_bytes)
    }

    fn name(&mut self) -> Result<Vec<u8>> {
        let mut name = Vec::new();
        while !name.contains(&0) {
            if name.len() > MAX_VALUE {
                return Err(Error::Foreign);
            }
            name.extend(self.word()?);
        }
        Ok(name)
    }

    /// Where a value of `len` bytes is, and its bytes unless it is long.
    fn value(&mut self, len: u32) -> Result<(u64, Vec<u8>)> {
        let at = self.0.stream_position().map_err(cause)?;
        let mut value = vec![
            0;
            if len as usize > MAX_VALUE {
                0
            } else {
                len as usize
            }
        ];
        self.0.read_exact(&mut value).map_err(cause)?;
        let rest = u64::from(len).next_multiple_of(4) - value.len() as u64;
        self.0.seek_relative(rest as i64).map_err(cause)?;
        Ok((at, value))
    }
}

fn open(seen: &Sighting<'_>, search: &mut dyn Searcher) -> Result<Contents> {
    let mut regions = Vec::new();
    for payload in payloads(seen, search)? {
        let Some(start) = payload.start else { continue };
        let label = label("FIT node", &payload.name);
        let is_program = !matches!(
            text(&payload.kind),
            b"ramdisk" | b"filesystem" | b"firmware"
        );
        if text(&payload.compression) == b"lzo" && !is_program {
            search.lose(
                start,
                format!("{label}: unsupported feature: lzop; dumpimage and lzop unpack it"),
            );
        }
        let (bytes, hashes) = (seen.device.part(start..start + payload.len), payload.hashes);
        regions.push(Region {
            doubt: Some(Doubt::checksum(&label, move || all_match(&hashes, &bytes))),
            is_program,
            ..Region::new(start, payload.len, label).named(name_in(&payload.name))
        });
    }
    Ok(regions.into())
}

fn text(value: &[u8]) -> &[u8] {
    value.split(|&byte| byte == 0).next().unwrap_or_default()
}

fn all_match(hashes: &[(Vec<u8>, Vec<u8>)], bytes: &Device) -> Result<bool> {
    for (algorithm, value) in hashes.iter().filter(|(_, value)| !value.is_empty()) {
        let actual = match text(algorithm) {
            b"crc32" => crc32_of(bytes)?.to_be_bytes().to_vec(),
            b"md5" => digest_of::<md5::Md5>(bytes)?,
            b"sha1" => digest_of::<sha1::Sha1>(bytes)?,
            b"sha256" => digest_of::<sha2::Sha256>(bytes)?,
            b"sha384" => digest_of::<sha2::Sha384>(bytes)?,
            b"sha512" => digest_of::<sha2::Sha512>(bytes)?,
            _ => continue,
        };
        if actual != *value {
            return Ok(false);
        }
    }
    Ok(true)
}

fn payloads(seen: &Sighting<'_>, search: &mut dyn Searcher) -> Result<Vec<Payload>> {
    let mut header = *Fields::new(seen.bytes, Endian::Big).skip(4)?;
    let (tree_len, tokens_at, strings_at) = (header.u32()?, header.u32()?, header.u32()?);
    let mut strings = vec![0; header.skip(16)?.u32()?.min(MAX_STRINGS) as usize];
    let read = seen
        .device
        .read_at(&mut strings, seen.at + u64::from(strings_at));
    // Most device trees describe a board.
    if read.is_err() || memchr::memmem::find(&strings, b"compression\0").is_none() {
        return Err(read
            .err()
            .filter(|it| !it.is_permanent())
            .unwrap_or(Error::Foreign));
    }
    let external = seen.at + u64::from(tree_len).next_multiple_of(4);
    let reader = seen.device.reader(seen.at + u64::from(tokens_at));
    let mut tokens = Tokens(BufReader::with_capacity(1024, reader));
    let (mut payloads, mut depth, mut is_in_images) = (Vec::<Payload>::new(), 0, false);
    for _ in 0..MAX_TOKENS {
        search.spend(1024)?;
        match tokens.number()? {
            BEGIN_NODE => {
                let name = tokens.name()?;
                depth += 1;
                match (depth, payloads.last_mut()) {
                    (2, _) => is_in_images = text(&name) == b"images",
                    (3, _) if is_in_images => payloads.push(Payload {
                        name,
                        ..Payload::default()
                    }),
                    (4, Some(last)) if is_in_images => last.hashes.push(Default::default()),
                    _ => {}
                }
            }
            END_NODE if depth <= 1 => return Ok(payloads),
            END_NODE => depth -= 1,
            PROPERTY => {
                let (len, name_at) = (tokens.number()?, tokens.number()?);
                let (at, value) = tokens.value(len)?;
                let Some(last) = payloads.last_mut().filter(|_| is_in_images) else {
                    continue;
                };
                let number = || Fields::new(&value, Endian::Big).u32().map(u64::from);
                let name = strings.get(name_at as usize..).unwrap_or_default();
                match (
                    depth,
                    text(&name[..name.len().min(MAX_VALUE)]),
                    last.hashes.last_mut(),
                ) {
                    (3, b"data", _) => (last.start, last.len) = (Some(at), len.into()),
                    (3, b"data-offset", _) => last.start = Some(external + number()?),
                    (3, b"data-position", _) => last.start = Some(seen.at + number()?),
                    (3, b"data-size", _) => last.len = number()?,
                    (3, b"type", _) => last.kind = value,
                    (3, b"compression", _) => last.compression = value,
                    (4, b"algo", Some(hash)) => hash.0 = value,
                    (4, b"value", Some(hash)) => hash.1 = value,
                    _ => {}
                }
            }
            NOTHING => {}
            _ => return Err(Error::Corrupt("invalid token in the tree")),
        }
    }
    Err(Error::Limit("more than 65,536 nodes and properties"))
}
