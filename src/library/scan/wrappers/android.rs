// SPDX-License-Identifier: GPL-2.0

//! Android's dynamic partitions, in `super.img`. On a device that has been updated, a partition has
//! many extents, in no order. All is little-endian.

use sha2::{Digest, Sha256};

use super::interface::{Bytes, Contents, Cost, Inner, Searcher, Sighting, Sign, Wrapper};
use super::region::{label, name_in, Region};
use crate::format::fields::Fields;
use crate::format::{Error, Result};
use crate::scan::doubt::Doubt;
use crate::source::{Device, Joined, Origin};

/// Where the geometry and its copy are, and then the slots of metadata and their copies.
pub const GEOMETRY_AT: u64 = 4096;
const GEOMETRY_ROOM: u64 = 4096;
const SLOTS_AT: u64 = GEOMETRY_AT + 2 * GEOMETRY_ROOM;

pub const GEOMETRY_MARK: &[u8] = b"gDla\x34\0\0\0";
const GEOMETRY_LEN: usize = 52;
const SLOT_MARK: &[u8; 4] = b"0PLA";
const SECTOR: u64 = 512;

/// Devices have two or three.
const MAX_SLOTS: u32 = 4;
/// Devices have room for 64 KiB.
const MAX_TABLES: u32 = 256 << 10;
/// In all partitions of one slot.
const MAX_EXTENTS: usize = 4096;

pub const WRAPPER: Wrapper = Wrapper {
    name: "Android super",
    sign: Sign::Anywhere {
        marks: &[GEOMETRY_MARK],
        confirm: |bytes| bytes.len() >= GEOMETRY_LEN,
    },
    cost: Cost::Container,
    open,
};

#[derive(Clone, Copy, PartialEq, Eq)]
struct Extent {
    /// Where it starts in its partition.
    offset: u64,
    len: u64,
    /// Its device and its offset there, unless it is zeros.
    stored: Option<(u32, u64)>,
}

struct Partition {
    name: Vec<u8>,
    extents: Vec<Extent>,
}

/// Whether `bytes` have their own SHA-256 at `at`, counted as zeros.
fn is_sealed(bytes: &[u8], at: usize) -> bool {
    bytes.len() >= at + 32 && {
        let digest = Sha256::new_with_prefix(&bytes[..at]).chain_update([0; 32]);
        digest.chain_update(&bytes[at + 32..]).finalize()[..] == bytes[at..at + 32]
    }
}

fn open(seen: &Sighting<'_>, search: &mut dyn Searcher) -> Result<Contents> {
    // The copy of the geometry is met first if the mark of the other is damaged.
    let is_copy = seen.device.read_array(seen.at + GEOMETRY_ROOM) == Ok(*SLOT_MARK);
    let lead = GEOMETRY_AT + GEOMETRY_ROOM * u64::from(is_copy);
    let origin = seen.at.checked_sub(lead).ok_or(Error::Foreign)?;
    let slots = match read_slots(&seen.device.clone().skip(origin), search) {
        Err(error) if error.is_permanent() => {
            // The copy is met next, and must not be taken for the start of another.
            let reason = format!("the table of Android's partitions around it is lost: {error}");
            search.lose(origin, format!("{}: {error}", seen.name));
            let rest = Region {
                doubt: Some(Doubt::certain(reason)),
                is_guess: true,
                ..Region::new(origin, u64::MAX, "damaged Android super".into())
            };
            return Ok(Contents {
                end: Some(origin + SLOTS_AT),
                ..vec![rest].into()
            });
        }
        slots => slots?,
    };
    let all = || slots.iter().flatten();
    let extents: usize = all().map(|it| it.extents.len()).sum();
    search.spend((extents as u64).pow(2) * 8)?;
    let mut end = origin + SLOTS_AT;
    for (index, partition) in all().enumerate() {
        if all().take(index).any(|it| it.extents == partition.extents) {
            continue;
        }
        let mut inner = partition.inner(seen, origin)?;
        if let Some(rival) = all().find(|other| partition.contradicts(other)) {
            let rival = name_in(&rival.name).unwrap_or_default();
            let reason =
                format!("another table gives its space to {rival}, and only one is current");
            inner.doubts.push(Doubt::certain(reason));
        }
        search.enter(inner)?;
    }
    for extent in all().flat_map(|it| &it.extents) {
        if let Some((0, at)) = extent.stored {
            end = end.max(origin.saturating_add(at + extent.len));
        }
    }
    // Free space has what is left of older partitions.
    let size = device_len(&seen.device.clone().skip(origin)).unwrap_or(0);
    Ok(Contents::ending_at(end.max(origin.saturating_add(size))))
}

/// The room for each slot, and how many there are.
fn geometry(device: &Device) -> Result<(u64, u32)> {
    let copies =
        [GEOMETRY_AT, GEOMETRY_AT + GEOMETRY_ROOM].map(|at| device.read_array::<GEOMETRY_LEN>(at));
    let intact = copies.iter().flatten().find(|it| is_sealed(&it[..], 8));
    let mut fields =
        *Fields::little(intact.ok_or(Error::Corrupt("geometry checksum mismatch"))?).skip(40)?;
    Ok((fields.u32()?.into(), fields.u32()?))
}

/// The header and the tables of a slot, or of its copy.
fn read_slot(device: &Device, slot: u32) -> Result<(Vec<u8>, Vec<u8>)> {
    let (room, count) = geometry(device)?;
    let read = |place: u64| {
        let at = SLOTS_AT.saturating_add(place.saturating_mul(room));
        let start = device.read_array::<48>(at)?;
        let mut fields = Fields::little(&start);
        let (mark, major, len) = (fields.array()?, fields.u16()?, fields.skip(2)?.u32()?);
        let tables_len = fields.skip(32)?.u32()?;
        if &mark != SLOT_MARK || !(128..=4096).contains(&len) || tables_len > MAX_TABLES {
            return Err(Error::Corrupt("invalid metadata header"));
        }
        let mut header = vec![0; (len + tables_len) as usize];
        device.read_at(&mut header, at)?;
        let tables = header.split_off(len as usize);
        if !is_sealed(&header, 12) || Sha256::digest(&tables)[..] != header[48..80] {
            return Err(Error::Corrupt("metadata checksum mismatch"));
        }
        match major {
            10 => Ok((header, tables)),
            _ => Err(Error::Unknown("metadata version", major.into())),
        }
    };
    read(slot.into()).or_else(|error| read(u64::from(slot) + u64::from(count)).or(Err(error)))
}

/// The entries of the table with this index: partitions, extents, groups or devices.
fn table<'a>(header: &[u8], tables: &'a [u8], index: usize) -> Result<Vec<&'a [u8]>> {
    let mut fields = *Fields::little(header).skip(80 + 12 * index)?;
    let (at, count, len) = (
        fields.u32()? as usize,
        fields.u32()? as usize,
        fields.u32()? as usize,
    );
    let bytes = Fields::little(tables)
        .skip(at)?
        .bytes(count.saturating_mul(len))?;
    Ok(bytes.chunks_exact(len.max(24)).collect())
}

/// How long the first block device, which holds the metadata, says it is.
fn device_len(device: &Device) -> Result<u64> {
    let (header, tables) = read_slot(device, 0)?;
    let first = table(&header, &tables, 3)?
        .first()
        .copied()
        .unwrap_or_default();
    Fields::little(first).skip(16)?.u64()
}

/// The partitions that are not empty, for each slot that can be read.
fn read_slots(device: &Device, search: &mut dyn Searcher) -> Result<Vec<Vec<Partition>>> {
    let (mut slots, mut failure) = (Vec::new(), Error::Corrupt("no slot of metadata"));
    for slot in (0..geometry(device)?.1.min(MAX_SLOTS)).rev() {
        search.spend(2 * u64::from(MAX_TABLES))?;
        match read_slot(device, slot).and_then(|(header, tables)| partitions(&header, &tables)) {
            Ok(partitions) => slots.insert(0, partitions),
            Err(error) if error.is_permanent() => failure = error,
            Err(error) => return Err(error),
        }
    }
    (!slots.is_empty()).then_some(slots).ok_or(failure)
}

fn partitions(header: &[u8], tables: &[u8]) -> Result<Vec<Partition>> {
    let bytes = |sectors: u64| match sectors < 1 << 40 {
        true => Ok(sectors * SECTOR),
        false => Err(Error::Corrupt("extent beyond any device")),
    };
    let (entries, mut partitions, mut total) = (table(header, tables, 1)?, Vec::new(), 0);
    for entry in table(header, tables, 0)? {
        let mut fields = Fields::little(entry);
        let name = fields.bytes(36)?.to_vec();
        let (first, count) = (fields.skip(4)?.u32()? as usize, fields.u32()? as usize);
        let own = entries.get(first..first.saturating_add(count));
        let own = own.ok_or(Error::Corrupt("partition with extents that are not listed"))?;
        total += count;
        if total > MAX_EXTENTS {
            return Err(Error::Limit("more than 4096 extents"));
        }
        let (mut extents, mut offset) = (Vec::new(), 0);
        for entry in own {
            let mut fields = Fields::little(entry);
            let (len, kind, start) = (bytes(fields.u64()?)?, fields.u32()?, fields.u64()?);
            let stored = match kind {
                0 => Some((fields.u32()?, bytes(start)?)),
                1 => None,
                _ => return Err(Error::Unknown("extent type", kind)),
            };
            extents.push(Extent {
                offset,
                len,
                stored,
            });
            offset += len;
        }
        partitions.extend((offset != 0).then_some(Partition { name, extents }));
    }
    Ok(partitions)
}

impl Partition {
    fn inner(&self, seen: &Sighting<'_>, origin: u64) -> Result<Inner> {
        let (label, name) = (label("super partition", &self.name), name_in(&self.name));
        if let [Extent {
            len,
            stored: Some((0, at)),
            ..
        }] = self.extents[..]
        {
            return Ok(Inner::new(
                label,
                name,
                origin.saturating_add(at),
                Bytes::Stored(len),
            ));
        }
        let mut joined = Joined::new(seen.device.clone().skip(origin));
        for extent in &self.extents {
            let origin = match extent.stored {
                None => Origin::Zeros,
                Some((0, at)) => Origin::At(at),
                Some(_) => Origin::Lost(Error::Unsupported("an extent on another block device")),
            };
            joined.push(extent.len, origin)?;
        }
        // Whoever gives that offset has it open as one run, unless the file is known for what it is.
        let offset = match self.extents[0].stored {
            Some((0, at)) if origin == 0 && at < seen.device.size() => at,
            _ => origin,
        };
        Ok(Inner::new(
            label,
            name,
            offset,
            Bytes::Volume(joined.into()),
        ))
    }

    /// Whether the two give the same stored bytes different meanings. An update in place leaves one
    /// partition with the same extents under two names, which end in `_a` and `_b`.
    fn contradicts(&self, other: &Self) -> bool {
        let stem = |it: &Self| {
            let name = name_in(&it.name).unwrap_or_default();
            (name.strip_suffix("_a").or(name.strip_suffix("_b")))
                .unwrap_or(&name)
                .to_owned()
        };
        let clash = |one: &Extent, two: &Extent| match (one.stored, two.stored) {
            (Some((0, at)), Some((0, to))) if at < to + two.len && to < at + one.len => {
                at + two.offset != to + one.offset || stem(self) != stem(other)
            }
            _ => false,
        };
        self.extents != other.extents
            && (self.extents.iter()).any(|one| other.extents.iter().any(|two| clash(one, two)))
    }
}
