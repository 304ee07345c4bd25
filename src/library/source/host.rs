// SPDX-License-Identifier: GPL-2.0

//! An image's bytes, as stored and as decoded, for any number of threads.

use std::num::NonZeroUsize;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::budget::Budget;
use super::cache::Cache;
use super::crates::HostLibrary;
use super::device::Device;
use super::liblzma_first::LiblzmaFirst;
use super::objects::ObjectStore;
use crate::codec::{Codec, Decoders, Inflater};
use crate::format::{Error, Length, Location, Result, Source, Unit};

/// Bytes read from a device at a time.
const PAGE: u64 = 64 << 10;

/// About how many stored bytes are cached, and how many decoded ones.
const PAGE_CACHE: usize = 16 << 20;
const UNIT_CACHE: usize = 32 << 20;

/// A share of a cached buffer.
#[derive(Clone)]
pub struct Chunk {
    bytes: Arc<Vec<u8>>,
    range: Range<usize>,
}

impl Chunk {
    /// What is left of it after `len` bytes, if anything is.
    pub(crate) fn after(&self, len: u64) -> Option<Self> {
        (len < self.range.len() as u64).then(|| Self {
            bytes: Arc::clone(&self.bytes),
            range: self.range.start + len as usize..self.range.end,
        })
    }
}

impl Deref for Chunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

/// Everything that decides what a unit decodes to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct UnitKey {
    stored: (u16, u64, u32),
    scatter: Option<Box<[u32; 32]>>,
    codec: Codec,
    /// The function's address, and its parameter.
    framing: Option<(usize, u32)>,
    length: (std::mem::Discriminant<Length>, u32),
}

impl UnitKey {
    pub(crate) fn new(unit: &Unit) -> Self {
        Self {
            stored: (unit.start.device, unit.start.offset, unit.stored_len),
            scatter: (unit.scatter.as_ref()).map(|scatter| Box::new(scatter.blocks)),
            codec: unit.codec,
            framing: (unit.framing).map(|framing| (framing as usize, unit.framing_parameter)),
            length: (
                std::mem::discriminant(&unit.decoded),
                unit.decoded.capacity(),
            ),
        }
    }
}

/// What one thread needs while it decodes.
struct Workspace {
    decoders: Decoders<HostLibrary>,
    stored: Vec<u8>,
    uses_liblzma: bool,
}

/// The host's [`Source`].
pub struct HostSource {
    devices: Vec<Device>,
    pub(crate) objects: Option<ObjectStore>,
    /// What decoding is charged to.
    pub(crate) budget: Option<Arc<Budget>>,
    chunk_size: NonZeroUsize,
    inflater: Inflater,
    prefers_liblzma: bool,
    page_size: AtomicU64,
    /// By device, offset in the whole that it is a part of, and size.
    pages: Cache<(u16, u64, u64)>,
    units: Cache<UnitKey>,
    /// Boxed, as each is taken out and put back for every unit.
    #[allow(clippy::vec_box)]
    idle: Mutex<Vec<Box<Workspace>>>,
}

impl HostSource {
    /// A source with no extra devices.
    pub fn new(image: impl Into<Device>) -> Self {
        Self {
            devices: vec![image.into()],
            objects: None,
            budget: None,
            chunk_size: NonZeroUsize::MAX,
            inflater: Inflater::default(),
            prefers_liblzma: false,
            page_size: AtomicU64::new(PAGE),
            pages: Cache::new(PAGE_CACHE),
            units: Cache::new(UNIT_CACHE),
            idle: Mutex::default(),
        }
    }

    /// A source with these extra devices.
    pub fn with_devices(image: Device, extra_devices: &[Device]) -> Self {
        let mut source = Self::new(image);
        source.devices.extend_from_slice(extra_devices);
        source
    }

    /// Adds the next extra device.
    pub fn add_device(&mut self, device: impl Into<Device>) {
        self.devices.push(device.into());
        self.units.clear();
    }

    /// Turns to another image. What was read of the same file stays cached.
    pub fn set_image(&mut self, image: Device) {
        if !Arc::ptr_eq(&self.devices[0].whole, &image.whole) {
            self.pages.clear();
        }
        self.units.clear();
        self.devices[0] = image;
    }

    /// The image's bytes, and whatever follows them.
    pub fn image(&self) -> &Device {
        &self.devices[0]
    }

    /// Frees the caches and the decoders.
    pub fn shrink(&self) {
        self.pages.clear();
        self.units.clear();
        self.idle.lock().expect("a reader panicked").clear();
    }

    /// How many extra devices there are.
    pub fn extra_devices(&self) -> u16 {
        u16::try_from(self.devices.len() - 1).unwrap_or(u16::MAX)
    }

    /// Ends chunks at each multiple of `size`. Tests use a tiny one, to make records straddle.
    pub fn set_chunk_size(&mut self, size: NonZeroUsize) {
        self.chunk_size = size;
    }

    /// Reads only 4 KiB around the metadata that is asked for. That suits lookups here and there,
    /// where the default suits a walk of the whole image.
    #[cfg(feature = "fuse")]
    pub(crate) fn expect_random_access(&self) {
        self.page_size.store(4 << 10, Relaxed);
    }

    /// Chooses who decodes zlib and DEFLATE.
    pub fn set_inflater(&mut self, inflater: Inflater) {
        self.inflater = inflater;
        self.units.clear();
    }

    /// Has liblzma decode what it can. That is faster, and may accept what the module refuses.
    pub fn prefer_liblzma(&mut self) {
        self.prefers_liblzma = true;
        self.shrink();
    }

    /// Fills `buffer` with the stored bytes from `at` on, past the cache.
    pub fn read_direct(&self, at: Location, buffer: &mut [u8]) -> Result {
        match self.objects_at(at) {
            Some(objects) => objects.read(buffer, at.offset).map(drop),
            None => self.device(at.device)?.read_at(buffer, at.offset),
        }
    }

    /// Decodes `unit` past the cache. `room` is its capacity, or less if it is divisible.
    pub fn decode(&self, unit: &Unit, room: u32) -> Result<Vec<u8>> {
        unit.check_limits()?;
        let mut output = vec![0; room as usize];
        let len = self.decode_into(unit, &mut output)?;
        output.truncate(len);
        Ok(output)
    }

    /// Does [`Unit::decode`] past the caches.
    pub fn decode_into(&self, unit: &Unit, output: &mut [u8]) -> Result<usize> {
        unit.check_limits()?;
        if let Some(budget) = &self.budget {
            budget.spend(u64::from(unit.stored_len) + output.len() as u64)?;
        }
        self.with_workspace(|workspace| {
            let (stored, len) = (&mut workspace.stored, unit.stored_len as usize);
            if stored.len() < len {
                stored.resize(len, 0);
            }
            unit.gather(&mut stored[..len], |at, run| self.read_direct(at, run))?;
            let mut decoder = LiblzmaFirst {
                ours: &mut workspace.decoders,
                is_enabled: &mut workspace.uses_liblzma,
            };
            unit.decode(&mut decoder, &stored[..len], output)
        })
    }

    fn with_workspace<T>(&self, work: impl FnOnce(&mut Workspace) -> T) -> T {
        let idle = || self.idle.lock().expect("a reader panicked");
        let spare = idle().pop();
        let mut workspace = spare.unwrap_or_else(|| {
            Box::new(Workspace {
                decoders: Decoders::new(HostLibrary::default()),
                stored: Vec::new(),
                uses_liblzma: self.prefers_liblzma,
            })
        });
        workspace.decoders.inflater = self.inflater;
        let result = work(&mut workspace);
        idle().push(workspace);
        result
    }

    fn objects_at(&self, at: Location) -> Option<&ObjectStore> {
        (self.objects.as_ref()).filter(|_| at.device == ObjectStore::DEVICE)
    }

    fn device(&self, number: u16) -> Result<&Device> {
        let device = self.devices.get(usize::from(number));
        device.ok_or(Error::Options("an extra device is missing"))
    }

    fn chunk(&self, bytes: Arc<Vec<u8>>, start: usize) -> Chunk {
        let room = self.chunk_size.get() - start % self.chunk_size;
        let range = start..bytes.len().min(start.saturating_add(room));
        Chunk { bytes, range }
    }
}

impl Source for HostSource {
    type Chunk = Chunk;

    fn size(&self, device: u16) -> Option<u64> {
        Some(self.devices.get(usize::from(device))?.size())
    }

    fn stored(&self, at: Location) -> Result<Chunk> {
        if let Some(objects) = self.objects_at(at) {
            let mut bytes = vec![0; PAGE as usize];
            let len = objects.read(&mut bytes, at.offset)?;
            bytes.truncate(len);
            return Ok(self.chunk(Arc::new(bytes), 0));
        }
        let device = self.device(at.device)?;
        if at.offset >= device.size() {
            return Err(Error::Truncated);
        }
        let read = |start: u64, len: u64| {
            let mut bytes = vec![0; len.min(device.whole.size() - start) as usize];
            device.whole.read_at(&mut bytes, start).map(|()| bytes)
        };
        let offset = device.start + at.offset;
        let size = self.page_size.load(Relaxed);
        let start = offset - offset % size;
        let key = (at.device, start, size);
        let mut chunk = match (self.pages).get_or_make(key, size as usize, || read(start, size)) {
            Ok(page) => self.chunk(page, (offset - start) as usize),
            // On a compressed disk, the damage may lie elsewhere in the page.
            Err(_) => self.chunk(Arc::new(read(offset, 512 - offset % 512)?), 0),
        };
        // The page may reach past the device, into the whole that it is a part of.
        let len = (device.size() - at.offset).min(chunk.len() as u64);
        chunk.range.end = chunk.range.start + len as usize;
        Ok(chunk)
    }

    fn decoded(&self, unit: &Unit, offset: u32) -> Result<(Chunk, u32)> {
        let room = unit.decoded.capacity();
        let decode = || self.decode(unit, room);
        let bytes = (self.units).get_or_make(UnitKey::new(unit), room as usize, decode)?;
        let len = bytes.len() as u32;
        if offset >= len {
            return Err(Error::Corrupt("offset past the end of its block"));
        }
        Ok((self.chunk(bytes, offset as usize), len))
    }

    fn decode_held(&self, unit: &Unit, stored: &[u8], output: &mut [u8]) -> Result<usize> {
        self.with_workspace(|workspace| unit.decode(&mut workspace.decoders, stored, output))
    }

    fn supports(&self, codec: Codec) -> bool {
        Decoders::<HostLibrary>::supports(codec)
    }
}
