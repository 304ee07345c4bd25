// SPDX-License-Identifier: GPL-2.0

//! A device that is being searched, and what is known of it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use super::findings::{Place, Step};
use super::listing::Mark;
use super::wrappers::{Bytes, Inner, Reading, Region};
use crate::source::Device;

/// Regions of one device that have not ended yet.
const MAX_REGIONS: usize = 2048;
/// Regions of one device that are named as the wrappers of an image.
const MAX_LABELS: usize = 4;
/// Streams and archives of one device that no header points to.
const MAX_STRAYS: usize = 256;

/// A device that is being searched.
pub struct Level {
    pub device: Device,
    /// Where its first byte is.
    origin: Place,
    /// From an offset on it to one in the file, if its bytes are there in the same order.
    in_file: Option<Rc<dyn Fn(u64) -> u64>>,
    /// How many devices lie around it.
    pub depth: usize,
    /// Whether it is all of a disk or a volume, which one filesystem fills.
    pub is_volume: bool,
    /// The other pieces of a sparse image on it.
    pub pieces: Vec<Device>,
    /// The wrappers that have had it, or a device around it, read in another way.
    pub reread_by: Vec<&'static str>,
    /// The listing's length when its search began.
    pub mark: Mark,
    /// How many failed candidates have had it tested for spare bytes.
    pub probes: u32,
    /// How many such tests there have been in all, and where the latest was.
    pub sampled: (u32, u64),
    /// Where a stream or an archive may start that no header points to.
    pub strays: Vec<u64>,
    /// How many of the images that zrofs reads have been found in those, during the pass.
    pub in_strays: usize,
    /// The strays before this have been tested for holding a magic.
    tested: u64,
    regions: Vec<Region>,
    /// The starts of regions that are yet to be examined, with their ends.
    starts: BTreeMap<u64, u64>,
}

impl Level {
    /// A device whose first byte is at `origin`.
    pub fn new(device: Device, origin: Place, depth: usize) -> Self {
        Self {
            starts: BTreeMap::from([(0, device.size())]),
            device,
            origin,
            in_file: None,
            depth,
            is_volume: false,
            pieces: Vec::new(),
            reread_by: Vec::new(),
            mark: Mark::default(),
            probes: 0,
            sampled: (0, 0),
            strays: Vec::new(),
            in_strays: 0,
            tested: 0,
            regions: Vec::new(),
        }
    }

    pub fn of_file(file: Device) -> Self {
        Self {
            in_file: Some(Rc::new(|offset| offset)),
            ..Self::new(file, Place::default(), 0)
        }
    }

    /// A device inside this one.
    pub fn below(&self, device: Device, origin: Place) -> Self {
        Self {
            pieces: self.pieces.clone(),
            reread_by: self.reread_by.clone(),
            ..Self::new(device, origin, self.depth + 1)
        }
    }

    /// The device that a wrapper at `at` gives.
    pub fn inner(&self, at: u64, inner: Inner) -> Self {
        let mut origin = self.place(at..at);
        origin.offset = self.offset_in_file(inner.offset);
        origin.wrappers.push(inner.label);
        origin.names.extend(inner.name);
        origin.doubts.extend(inner.doubts);
        let is_volume = matches!(inner.bytes, Bytes::Volume(_));
        let mut level = match inner.bytes {
            Bytes::Stored(len) => {
                let start = inner.offset;
                origin.inner_offset = self.origin.inner_offset.saturating_add(start);
                let part = self.device.clone().skip(start).take(len);
                self.below(part, origin).located(self, move |it| start + it)
            }
            Bytes::Made(device) | Bytes::Volume(device) => {
                self.below(device.clone(), origin.onto(Step::Volume(device)))
            }
        };
        level.is_volume = is_volume;
        if !inner.pieces.is_empty() {
            level.pieces = inner.pieces;
        }
        level
    }

    /// The same bytes, read in another way.
    pub fn reread(&self, reading: Reading) -> Self {
        let step = Step::Volume(reading.device.clone());
        let mut level = self.below(reading.device, self.origin.clone().onto(step));
        level.is_volume = self.is_volume;
        level.regions.push(Region {
            doubt: reading.doubt,
            ..Region::new(0, u64::MAX, reading.label)
        });
        level.located(self, reading.stored_at)
    }

    fn located(mut self, outer: &Self, stored_at: impl Fn(u64) -> u64 + 'static) -> Self {
        if let Some(in_file) = outer.in_file.clone() {
            self.in_file = Some(Rc::new(move |offset| in_file(stored_at(offset))));
        }
        self
    }

    /// See [`Place::offset`].
    pub fn offset_in_file(&self, offset: u64) -> u64 {
        let offset = offset.min(self.device.size());
        (self.in_file.as_ref()).map_or(self.origin.offset, |it| it(offset))
    }

    pub fn regions_at(&self, offset: u64) -> impl Iterator<Item = &Region> {
        (self.regions.iter()).filter(move |region| region.range.contains(&offset))
    }

    /// The bytes from `offset` to the end of its innermost region.
    pub fn room(&self, offset: u64) -> u64 {
        let regions = self.regions_at(offset).filter(|it| !it.is_guess);
        let end = regions
            .map(|it| it.range.end)
            .fold(self.device.size(), u64::min);
        end.saturating_sub(offset)
    }

    /// The place of what takes `range`.
    pub fn place(&self, range: Range<u64>) -> Place {
        let mut place = self.origin.clone();
        place.offset = self.offset_in_file(range.start);
        place.inner_offset = place.inner_offset.saturating_add(range.start);
        for region in self.regions_at(range.start).take(MAX_LABELS) {
            place.wrappers.push(region.label.clone());
            place.names.extend(region.name.clone());
        }
        let doubts = self.regions_at(range.start).flat_map(|it| &it.doubt);
        (place.doubts).extend(doubts.map(|doubt| doubt.about(range.clone())));
        place
    }

    /// Adds the regions that a wrapper at `at` describes.
    pub fn add(&mut self, at: u64, regions: impl IntoIterator<Item = Region>) {
        let room = MAX_REGIONS.saturating_sub(self.regions.len());
        for region in regions.into_iter().take(room) {
            match region.range.start {
                start if start <= at || start >= self.device.size() => {}
                start if region.is_program => self.note_stray(start),
                start => drop(self.starts.insert(start, region.range.end)),
            }
            self.regions.push(region);
        }
    }

    pub fn note_stray(&mut self, at: u64) {
        if self.strays.len() < MAX_STRAYS {
            self.strays.push(at);
        }
    }

    /// The strays in `range`, in order. Each is given only once.
    pub fn untested_strays(&mut self, range: Range<u64>) -> Vec<u64> {
        let range = range.start.max(self.tested)..range.end;
        let mut strays =
            Vec::from_iter(self.strays.iter().copied().filter(|it| range.contains(it)));
        strays.sort_unstable();
        self.tested = range.end;
        strays
    }

    /// The first start of a region that is yet to be examined.
    pub fn next_start(&self) -> Option<u64> {
        self.starts.keys().next().copied()
    }

    /// Takes the first region that is yet to be examined, if it starts by `offset`.
    pub fn take_start(&mut self, offset: u64) -> Option<Range<u64>> {
        let first = self.starts.first_entry().filter(|it| *it.key() <= offset)?;
        let (start, end) = first.remove_entry();
        Some(start..end)
    }

    /// Leaves unexamined the regions that start before `offset`.
    pub fn pass(&mut self, offset: u64) {
        self.starts = self.starts.split_off(&offset);
    }

    /// Forgets the regions that end by `offset`, but for those around a stray.
    pub fn forget(&mut self, offset: u64) {
        let first_stray = self.strays.iter().copied().min();
        let offset = first_stray.map_or(offset, |stray| offset.min(stray));
        self.regions.retain(|region| region.range.end > offset);
    }

    pub fn rest(&self, offset: u64) -> Device {
        self.device.clone().skip(offset)
    }
}
