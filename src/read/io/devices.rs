// SPDX-License-Identifier: GPL-2.0

//! All the devices of a mount.

use core::mem;
use core::ops::Range;

use kernel::prelude::{InPlaceInit, KBox, KVec, GFP_KERNEL};
use kernel::sync::{new_spinlock, Arc, SpinLock};

use super::backing::{Backing, Medium};
use super::image_file::{Detour, ImageFile};
use super::standbys::{Standbys, MAX_DEPTH};
use crate::format::{Error, Location, Result};
use crate::read::counters::Counters;
use crate::read::plan::{DropBehind, FetchAround, Request, Target};
use crate::sys::cache::{Cache, CacheSet};
use crate::sys::dax::{self, Dax};
use crate::sys::device::{Device, Transfer};
use crate::sys::workqueue::Workqueue;

/// Why a mount above [`MAX_DEPTH`] is refused.
pub(crate) const TOO_DEEP: Error = Error::Limit("images nested more than 4 deep");

/// Where an image lies.
pub(crate) struct Placement {
    /// The main device, then the extra ones.
    pub(crate) devices: KVec<Device>,
    /// Where the image starts on the main device.
    pub(crate) origin: u64,
    /// The mount's major and minor number.
    pub(crate) number: (u32, u32),
    /// Where the caches of its stored bytes and decoded units are, if other mounts may use them.
    pub(crate) shared: Option<CacheSet>,
    /// Whether to keep no second copy of a file's bytes, in those caches or in an image file's.
    pub(crate) drop_behind: bool,
    /// How much to fetch around a miss, unless that is to be measured.
    pub(crate) fetch_around: Option<u64>,
    /// Set if the devices are to be used with DAX, where they offer it.
    pub(crate) dax: Option<dax::Registry>,
}

impl Placement {
    /// The image's cache of that name.
    pub(in crate::read) fn cache(&self, name: &[u8]) -> Result<Cache> {
        Ok(self
            .shared
            .as_ref()
            .map_or_else(Cache::new, |set| set.cache(name))?)
    }

    /// What a cache needs to drop what has been used, if that is wanted.
    #[inline(never)]
    pub(in crate::read) fn drop_behind(&self) -> Result<Option<Arc<SpinLock<DropBehind>>>> {
        let make = || Arc::pin_init(new_spinlock!(DropBehind::default()), GFP_KERNEL);
        Ok(self.drop_behind.then(make).transpose()?)
    }

    /// Gives one of the devices its caches.
    #[inline(never)]
    fn backing(
        &self,
        (index, device): (usize, Device),
        origin: u64,
        detour: Option<Arc<Detour>>,
        counters: &Arc<Counters>,
    ) -> Result<Backing> {
        let (medium, dax, indexes) = match device {
            Device::Block(block) => {
                let dax = self.dax.as_ref().map(|it| Dax::open(&block, it));
                let dax = dax.transpose()?.flatten();
                (Medium::Block(block), dax, None)
            }
            Device::File(file) => {
                let file = ImageFile::new(file, detour, self.drop_behind()?);
                (Medium::File(file), None, self.drop_behind()?)
            }
            Device::Flash(flash) => (Medium::Flash(flash, Default::default()), None, None),
        };
        // Those bytes would be a second copy, or with flash the reader would wait for them all.
        let is_lean = self.drop_behind || dax.is_some() || matches!(medium, Medium::Flash(..));
        Ok(Backing {
            cache: self.cache(&index.to_ne_bytes())?,
            dax,
            medium,
            index: index as u16,
            origin,
            read_around: boxed(Default::default)?,
            fetch_around: boxed(|| FetchAround::new(is_lean.then_some(0).or(self.fetch_around)))?,
            unused: Default::default(),
            replays: Default::default(),
            indexes,
            counters: counters.clone(),
        })
    }
}

/// The depth of a mount of `device`.
fn depth_above(device: &Device) -> usize {
    match device {
        Device::Block(_) | Device::Flash(_) => 0,
        Device::File(file) => file.depth(),
    }
}

// Its own frame, as the value passes through the stack.
#[inline(never)]
fn boxed<T>(make: impl FnOnce() -> T) -> Result<KBox<T>> {
    Ok(KBox::new(make(), GFP_KERNEL)?)
}

pub(in crate::read) struct Devices {
    backings: KVec<Backing>,
    /// How many images, and other filesystems that stack, they are read through.
    pub(in crate::read) depth: usize,
}

impl Devices {
    #[inline(never)]
    pub(in crate::read) fn new(
        mut placement: Placement,
        standbys: &Standbys,
        counters: &Arc<Counters>,
    ) -> Result<Self> {
        let depth = placement.devices.iter().map(depth_above).max().unwrap_or(0);
        let detour = match depth {
            0 => None,
            // It is not the queue that decodes, as that one's work waits for this one's.
            1..=MAX_DEPTH => {
                let workqueue = Workqueue::new(placement.number, 2 * depth - 1)?;
                let standby = standbys.get(depth)?;
                Some(Arc::new(Detour { workqueue, standby }, GFP_KERNEL)?)
            }
            _ => return Err(TOO_DEEP),
        };
        let mut backings = KVec::with_capacity(placement.devices.len(), GFP_KERNEL)?;
        for (index, device) in mem::take(&mut placement.devices).into_iter().enumerate() {
            let origin = mem::take(&mut placement.origin);
            if origin != 0 && origin >= device.size() {
                return Err(Error::Options("fsoffset is past the end of the source"));
            }
            let detour = detour.clone().filter(|_| depth_above(&device) != 0);
            let backing = placement.backing((index, device), origin, detour, counters);
            backings.push(backing?, GFP_KERNEL)?;
        }
        Ok(Self { backings, depth })
    }

    #[inline]
    pub(in crate::read) fn get(&self, device: u16) -> Option<&Backing> {
        self.backings.get(usize::from(device))
    }

    /// Whether any of them offers DAX.
    pub(in crate::read) fn has_dax(&self) -> bool {
        self.backings.iter().any(|backing| backing.dax.is_some())
    }

    /// The device that holds `len` bytes from `at`, and where they lie on it.
    #[inline]
    pub(in crate::read) fn locate(&self, at: Location, len: u64) -> Result<(&Backing, Range<u64>)> {
        let backing = self.get(at.device);
        let backing = backing.ok_or(Error::Corrupt("data on a device that the image lacks"))?;
        Ok((backing, backing.locate(at.offset, len)?))
    }

    /// Starts a request. One for a buffer gives it, unless memory is short. One for a cache tells
    /// `missed` of the pages from the first that the cache lacked.
    pub(in crate::read) fn start(
        &self,
        request: &Request,
        missed: impl FnOnce(Range<u64>),
    ) -> Option<Transfer> {
        let (backing, bytes) = (self.get(request.device)?, request.bytes.clone());
        let miss = match request.target {
            Target::Buffer(_) => return backing.start_transfer(bytes),
            Target::Cache(locality) => backing.prefetch(bytes, locality),
            Target::ImageFile => backing.will_need(bytes),
        };
        if let Some(miss) = miss {
            missed(miss);
        }
        None
    }

    /// Whether a replay is queued or running.
    pub(in crate::read) fn is_replaying(&self) -> bool {
        self.backings.iter().any(Backing::is_replaying)
    }

    /// Counts a replay in, or out. Nothing is fetched around a miss meanwhile.
    pub(in crate::read) fn set_replaying(&self, is_replaying: bool) {
        self.backings
            .iter()
            .for_each(|it| it.set_replaying(is_replaying));
    }

    /// How many reads they have under way.
    #[inline]
    pub(in crate::read) fn reads_under_way(&self) -> u32 {
        self.backings.iter().map(|it| it.stopwatch().reads()).sum()
    }

    /// The nanoseconds for which each has had reads under way, added up.
    pub(in crate::read) fn busy_time(&self) -> u64 {
        self.backings.iter().map(|it| it.stopwatch().total()).sum()
    }

    /// The most that any of them fetches around a miss.
    pub(in crate::read) fn width(&self) -> u64 {
        let widths = self.backings.iter().map(|it| it.fetch_around.width());
        widths.max().unwrap_or(0)
    }
}
