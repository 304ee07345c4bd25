// SPDX-License-Identifier: GPL-2.0

//! The devices and caches of one mount.

use core::ops::Range;

use kernel::prelude::{KVec, GFP_KERNEL};
use kernel::sync::Arc;

use super::backing::{depth_above, Backing};
use super::counters::{Counter, Counters};
use super::foresight::Reader;
use super::pool::{Decoders, Pool};
use super::shared::SharedCache;
use super::Resources;
use crate::codec::Codec;
use crate::format::{Error, Location, Result, Source, Unit};
use crate::sys::device::Device;
use crate::sys::folio::Filled;
use crate::sys::memory::{without_fs_reclaim, Bytes};
use crate::sys::{task, PAGE};

/// Where an image lies.
pub(crate) struct Placement {
    /// The main device, then the extra ones.
    pub(crate) devices: KVec<Device>,
    /// Where the image starts on the main device.
    pub(crate) origin: u64,
    /// The mount's major and minor number.
    pub(crate) number: (u32, u32),
}

/// An open image.
pub(crate) struct Image {
    backings: KVec<Backing>,
    pub(super) shared: SharedCache,
    pool: Arc<Pool>,
    counters: Arc<Counters>,
    /// How many stacking filesystems lie below it.
    pub(crate) depth: usize,
}

impl Image {
    /// Prepares to read an image. It reads nothing yet.
    pub(crate) fn new(resources: &Resources, placement: Placement) -> Result<Self> {
        let counters = Arc::new(
            Counters::new(&resources.sysfs, placement.number)?,
            GFP_KERNEL,
        )?;
        let depth = placement.devices.iter().map(depth_above).max().unwrap_or(0);
        let mut backings = KVec::with_capacity(placement.devices.len(), GFP_KERNEL)?;
        let mut origin = placement.origin;
        for device in placement.devices {
            let origin = core::mem::take(&mut origin);
            backings.push(
                Backing::new(resources, counters.clone(), device, origin)?,
                GFP_KERNEL,
            )?;
        }
        Ok(Self {
            backings,
            shared: SharedCache::new()?,
            pool: resources.pool.clone(),
            counters,
            depth,
        })
    }

    /// The source for inodes, directories and xattrs.
    #[inline]
    pub(crate) fn tree(&self) -> View<'_> {
        View {
            image: self,
            reader: Reader::InCrowd,
        }
    }

    /// The source for a file's extents and content.
    #[inline]
    pub(crate) fn content(&self) -> View<'_> {
        View {
            image: self,
            reader: Reader::Alone,
        }
    }

    /// Adds to a counter.
    #[inline]
    pub(crate) fn count(&self, counter: Counter, amount: u64) {
        self.counters.add(counter, amount);
    }

    /// The device that holds `len` bytes from `at`, and where they lie on it.
    #[inline]
    pub(super) fn locate(&self, at: Location, len: u64) -> Result<(&Backing, Range<u64>)> {
        let backing = self.backings.get(usize::from(at.device));
        let backing = backing.ok_or(Error::Corrupt("data on a device that the image lacks"))?;
        Ok((backing, backing.locate(at.offset, len)?))
    }

    /// Starts bringing a unit's stored bytes into the cache of a block device.
    pub(super) fn prefetch(&self, unit: &Unit, reader: Reader) {
        // Reading the unit will report what is wrong with it.
        let _ = unit.for_each_run(|at, len| {
            let (backing, range) = self.locate(at, len.into())?;
            if backing.block().is_some() {
                backing.prefetch(range, reader);
            }
            Ok(())
        });
    }

    /// Decodes a unit whose stored bytes are at hand.
    pub(super) fn decode(&self, unit: &Unit, stored: &[u8], output: &mut [u8]) -> Result<usize> {
        let len = self.pool.decode(unit, stored, output)?;
        self.count(Counter::Decoded, len as u64);
        Ok(len)
    }

    /// Fetches a unit's stored bytes, and decodes them.
    pub(super) fn fetch_and_decode(&self, unit: &Unit, output: &mut [u8]) -> Result<usize> {
        let len = unit.stored_len as usize;
        if unit.scatter.is_none() {
            let (backing, range) = self.locate(unit.start, unit.stored_len.into())?;
            if backing.block().is_some() {
                if range.start % PAGE + len as u64 > PAGE {
                    backing.prefetch(range.clone(), Reader::Alone);
                }
                if let Some(stored) = backing.chunk(range.start, Reader::Alone)?.get(..len) {
                    return self.decode(unit, stored, output);
                }
            }
        }
        let mut stored = Bytes::new(len).ok_or(Error::NoMemory)?;
        unit.gather(&mut stored, |at, run| {
            let (backing, range) = self.locate(at, run.len() as u64)?;
            backing.read(range.start, run)
        })?;
        self.decode(unit, &stored, output)
    }
}

/// An [`Image`] as the [`Source`] that a format reads.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    image: &'a Image,
    reader: Reader,
}

impl Source for View<'_> {
    type Chunk = Filled;

    fn size(&self, device: u16) -> Option<u64> {
        self.image
            .backings
            .get(usize::from(device))
            .map(Backing::len)
    }

    fn stored(&self, at: Location) -> Result<Filled> {
        task::pause()?;
        let (backing, range) = self.image.locate(at, 1)?;
        backing.chunk(range.start, self.reader)
    }

    fn decoded(&self, unit: &Unit, offset: u32) -> Result<(Filled, u32)> {
        task::pause()?;
        self.image.shared.get(self.image, unit, offset)
    }

    fn decode_held(&self, unit: &Unit, stored: &[u8], output: &mut [u8]) -> Result<usize> {
        without_fs_reclaim(|| self.image.decode(unit, stored, output))
    }

    fn supports(&self, codec: Codec) -> bool {
        Decoders::supports(codec)
    }
}
