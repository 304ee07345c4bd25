// SPDX-License-Identifier: GPL-2.0

//! A device that is being searched, and the regions that are known on it.

use super::findings::Place;
use super::wrappers::Region;
use crate::source::Device;

/// Regions of one device that have not ended yet.
const MAX_REGIONS: usize = 2048;
/// Regions of one device that are named as the wrappers of an image.
const MAX_LABELS: usize = 4;

/// A device that is being searched.
pub struct Level {
    pub device: Device,
    /// Where the device is, unless it is the file.
    pub outer: Option<Place>,
    pub regions: Vec<Region>,
}

impl Level {
    pub fn new(device: Device, outer: Option<Place>) -> Self {
        Self {
            device,
            outer,
            regions: Vec::new(),
        }
    }

    pub fn regions_at(&self, offset: u64) -> impl Iterator<Item = &Region> {
        (self.regions.iter()).filter(move |region| region.range.contains(&offset))
    }

    pub fn place(&self, offset: u64) -> Place {
        let mut place = self.outer.clone().unwrap_or(Place {
            offset,
            ..Place::default()
        });
        place.inner_offset = offset;
        let labels = self.regions_at(offset).map(|region| region.label.clone());
        place.wrappers.extend(labels.take(MAX_LABELS));
        place
    }

    pub fn add(&mut self, regions: impl IntoIterator<Item = Region>) {
        let room = MAX_REGIONS - self.regions.len();
        self.regions.extend(regions.into_iter().take(room));
    }

    pub fn rest(&self, offset: u64) -> Device {
        self.device.clone().skip(offset)
    }
}
