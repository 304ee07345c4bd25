// SPDX-License-Identifier: GPL-2.0

//! Files, devices and caches to plan for.

use std::collections::HashSet;
use std::ops::Range;

use zrofs::codec::Codec;
use zrofs::format::{Data, Extent, Flow, Length, Location, Result, Sink, Unit};
use zrofs::plan::{Cover, Kind, Plan, Storage, Window};

use crate::len;

/// Extents that follow each other, up to the end of the file.
#[derive(Default)]
pub struct File(pub Vec<Extent>);

impl File {
    /// Units of one size, stored side by side from `at`.
    pub fn of_units(count: u64, decoded: u64, stored: u64, at: u64, codec: Codec) -> Self {
        let mut file = Self::default();
        for number in 0..count {
            let mut unit = unit(at + number * stored, stored, decoded, codec);
            // As in EROFS; the other formats' codecs stand for units with a checksum.
            unit.divisible = codec == Codec::Lz4;
            file.push(decoded, Data::Encoded { unit, skip: 0 });
        }
        file
    }

    pub fn push(&mut self, len: u64, data: Data) {
        let offset = self.size();
        self.0.push(Extent { offset, len, data });
    }

    pub fn size(&self) -> u64 {
        self.0.last().map_or(0, Extent::end)
    }

    /// The extents from the one that holds `offset`.
    pub fn from(&self, offset: u64) -> &[Extent] {
        &self.0[self.0.partition_point(|extent| extent.end() <= offset)..]
    }

    pub fn map(&self, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        for extent in self.from(offset) {
            if sink(extent)? == Flow::Stop {
                break;
            }
        }
        Ok(())
    }

    pub fn plan(&self, window: &Window, page: u64, disk: &Disk) -> Plan {
        let cover = Cover::new(window, self.size(), page, &mut |at, sink| {
            self.map(at, sink)
        });
        Plan::new(cover, window.kind, disk)
    }
}

pub fn unit(at: u64, stored: u64, decoded: u64, codec: Codec) -> Unit {
    let decoded = Length::Exactly(decoded as u32);
    Unit::new(Location::main(at), stored as u32, codec, decoded)
}

pub fn window(bytes: Range<u64>, kind: Kind) -> Window {
    let fault = None;
    Window {
        bytes,
        kind,
        fault,
        has_helper: false,
    }
}

/// Devices 0 and 1 of a mount, which are alike, and its caches.
pub struct Disk {
    /// `None` for a file.
    pub sector: Option<u64>,
    pub origin: u64,
    pub size: u64,
    pub cached: Range<u64>,
    pub reads_around: bool,
    /// Whether it fetches around misses.
    pub is_wide: bool,
    /// Where the units are stored that have been decoded.
    pub decoded: HashSet<u64>,
}

impl Default for Disk {
    fn default() -> Self {
        Self {
            sector: Some(512),
            origin: 0,
            size: 1 << 40,
            cached: 0..0,
            reads_around: false,
            is_wide: false,
            decoded: HashSet::new(),
        }
    }
}

impl Storage for Disk {
    fn locate(&self, at: Location, len: u64) -> Option<Range<u64>> {
        let start = at.offset.checked_add(self.origin)?;
        let end = start.checked_add(len)?;
        (at.device < 2 && end <= self.size).then_some(start..end)
    }

    fn is_block(&self, device: u16) -> bool {
        device < 2 && self.sector.is_some()
    }

    fn can_read_into(&self, _: u16, bytes: &Range<u64>, target: &Range<u64>) -> bool {
        self.sector.is_some_and(|sector| {
            bytes.start % sector == 0
                && target.start % sector == 0
                && len(bytes).next_multiple_of(sector) <= len(target)
        })
    }

    fn has_stored(&self, _: u16, bytes: &Range<u64>) -> bool {
        contains(&self.cached, bytes)
    }

    fn reads_around(&self, device: u16) -> bool {
        self.is_block(device) && self.reads_around
    }

    fn keeps_stored(&self, _: u16) -> bool {
        self.is_wide
    }

    fn fetches_around(&self, _: u16) -> bool {
        self.is_wide
    }

    fn has_decoded(&self, unit: &Unit) -> bool {
        self.decoded.contains(&unit.start.offset)
    }
}

pub fn contains(outer: &Range<u64>, inner: &Range<u64>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}
