// SPDX-License-Identifier: GPL-2.0

//! A range of a file, from its extents.

use std::ops::Range;

use super::decoded::{Decoded, Item, Slot};
use crate::format::{Data, Error, Extent, Flow, Inode, Location, Result, Source, Unit};
use crate::inodes::Inodes;

/// A unit of one file that is no larger is decoded for each read that touches it. Caching it, or
/// handing it to another thread, would cost about as much.
pub const SMALL_UNIT: u32 = 32 << 10;

/// Small units are fetched with one call if no more than this lies between them.
const GAP: u64 = 16 << 10;

enum Part {
    /// A range of a slot that is filled.
    Cached(Slot, Range<usize>),
    Own(Vec<u8>),
}

/// Bytes in several pieces, which the kernel can take without their being joined first.
#[derive(Default)]
pub struct Parts {
    parts: Vec<Part>,
    /// The last shared unit that they come from.
    pub shared: Option<Location>,
}

impl Parts {
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.parts.iter().map(|part| match part {
            Part::Cached(slot, range) => match slot.get() {
                Some(Ok(bytes)) => &bytes[range.clone()],
                _ => unreachable!("only a slot that is filled becomes a part"),
            },
            Part::Own(bytes) => &bytes[..],
        })
    }

    pub fn into_vec(mut self) -> Vec<u8> {
        match &mut self.parts[..] {
            [Part::Own(bytes)] => std::mem::take(bytes),
            _ => Vec::from_iter(self.slices()).concat(),
        }
    }

    /// `slot` is filled, and has that range.
    pub fn push_cached(&mut self, slot: Slot, range: Range<usize>) {
        self.parts.push(Part::Cached(slot, range));
    }

    /// Adds `len` zeros, to be overwritten. Up to `most` may follow in all.
    fn grow(&mut self, len: usize, most: usize) -> &mut [u8] {
        if !matches!(self.parts.last(), Some(Part::Own(_))) {
            self.parts.push(Part::Own(Vec::with_capacity(most)));
        }
        let Some(Part::Own(bytes)) = self.parts.last_mut() else {
            unreachable!("it has just been added");
        };
        let start = bytes.len();
        bytes.resize(start + len, 0);
        &mut bytes[start..]
    }
}

/// The unit of an extent, if that is worth caching.
pub fn cached_unit(extent: &Extent) -> Option<&Unit> {
    match &extent.data {
        Data::Encoded { unit, .. } if !unit.is_nested() => {
            (unit.shared || unit.decoded.capacity() > SMALL_UNIT).then_some(unit)
        }
        _ => None,
    }
}

/// The unit of an extent, if that is not cached and is stored in one piece.
fn small_unit(extent: &Extent) -> Option<&Unit> {
    match &extent.data {
        Data::Encoded { unit, .. } if !unit.is_nested() && unit.scatter.is_none() => {
            cached_unit(extent).is_none().then_some(unit)
        }
        _ => None,
    }
}

/// Adds a range of a file, which lies within its size, to `parts`.
pub fn assemble(
    image: Inodes<'_>,
    cache: &Decoded,
    inode: &Inode,
    range: Range<u64>,
    parts: &mut Parts,
) -> Result {
    let mut extents = Vec::new();
    image.for_each_extent(inode, range.clone(), |extent, part| {
        extents.push((extent.clone(), part));
        Ok(Flow::Continue)
    })?;
    let mut stored = Stored::default();
    for (index, (extent, part)) in extents.iter().enumerate() {
        let (len, most) = (
            (part.end - part.start) as usize,
            (range.end - part.start) as usize,
        );
        let start = match extent.data {
            Data::Encoded { skip, .. } => skip as usize + (part.start - extent.offset) as usize,
            _ => 0,
        };
        if let Some(unit) = cached_unit(extent) {
            let item = Item::of_unit(unit);
            let slot = cache.take(&item, len);
            let decode = || image.source.decode(unit, unit.decoded.capacity());
            if cache.fill(&item.key, &slot, decode)? < start + len {
                return Err(Error::Corrupt("offset past the end of its block"));
            }
            parts.push_cached(slot, start..start + len);
            parts.shared = unit.shared.then_some(unit.start).or(parts.shared);
        } else if let Some(unit) = small_unit(extent) {
            let later = extents[index + 1..]
                .iter()
                .filter_map(|(it, _)| small_unit(it));
            let input = stored.of(image, unit, later)?;
            decode_part(image, unit, input, start, parts.grow(len, most))?;
        } else {
            image.read_extent_at(extent, parts.grow(len, most), part.start)?;
        }
    }
    Ok(())
}

/// Fills `output` with what `unit` decodes to, from `start` on.
fn decode_part(
    image: Inodes<'_>,
    unit: &Unit,
    input: &[u8],
    start: usize,
    output: &mut [u8],
) -> Result {
    let (end, capacity) = (start + output.len(), unit.decoded.capacity() as usize);
    let decode = |room: &mut [u8]| match image.source.decode_held(unit, input, room)? >= end {
        true => Ok(()),
        false => Err(Unit::WRONG_LENGTH),
    };
    if output.len() == capacity {
        return decode(output);
    }
    let mut whole = vec![0; capacity];
    decode(&mut whole)?;
    output.copy_from_slice(&whole[start..end]);
    Ok(())
}

/// The stored bytes of some small units that follow each other.
#[derive(Default)]
struct Stored {
    device: u16,
    start: u64,
    bytes: Vec<u8>,
}

impl Stored {
    /// Those of `unit`. If they have to be read, those of the `later` units come along.
    fn of<'a>(
        &mut self,
        image: Inodes<'_>,
        unit: &Unit,
        later: impl Iterator<Item = &'a Unit>,
    ) -> Result<&[u8]> {
        let end_of = |unit: &Unit| unit.start.offset.saturating_add(unit.stored_len.into());
        let Location { device, offset } = unit.start;
        let held_end = self.start + self.bytes.len() as u64;
        if device != self.device || offset < self.start || end_of(unit) > held_end {
            let mut end = unit.start.advance(unit.stored_len.into())?.offset;
            for next in later {
                let is_near = next
                    .start
                    .offset
                    .checked_sub(end)
                    .is_some_and(|gap| gap <= GAP);
                if next.start.device != device || !is_near || end - offset > 16 * GAP {
                    break;
                }
                end = end_of(next);
            }
            self.bytes.resize((end - offset) as usize, 0);
            image.source.read_direct(unit.start, &mut self.bytes)?;
            (self.device, self.start) = (device, offset);
        }
        Ok(&self.bytes[(offset - self.start) as usize..][..unit.stored_len as usize])
    }
}
