// SPDX-License-Identifier: GPL-2.0

//! An image's bytes, from files, block devices or memory.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::num::NonZeroUsize;
use std::ops::{Deref, Range};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;
use std::rc::Rc;

use crate::cache::Cache;
use crate::codec::{Codec, Decoders, Inflater};
use crate::format::{Error, Length, Location, Result, Source, Unit};
use crate::library::HostLibrary;

/// Bytes read from a file at a time.
const PAGE: u64 = 64 << 10;

/// The image itself, or one of its extra devices.
pub struct Device {
    backing: Backing,
    start: u64,
    len: u64,
}

enum Backing {
    File(File),
    Memory(Rc<Vec<u8>>),
}

impl Device {
    /// Opens a regular file or a block device.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        // Opening one would wait for its writer.
        if path.as_ref().metadata()?.file_type().is_fifo() {
            let cause = "it is a pipe, and an image is not read in order: save it to a file first";
            return Err(io::Error::new(io::ErrorKind::NotSeekable, cause));
        }
        let mut file = File::open(path)?;
        if file.metadata()?.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        // A block device's metadata has no length.
        let len = file.seek(SeekFrom::End(0))?;
        Ok(Self {
            backing: Backing::File(file),
            start: 0,
            len,
        })
    }

    /// Leaves out the first `offset` bytes.
    pub fn skip(self, offset: u64) -> Self {
        let offset = offset.min(self.len);
        Self {
            start: self.start + offset,
            len: self.len - offset,
            ..self
        }
    }
}

impl From<Vec<u8>> for Device {
    fn from(bytes: Vec<u8>) -> Self {
        Self {
            start: 0,
            len: bytes.len() as u64,
            backing: Backing::Memory(Rc::new(bytes)),
        }
    }
}

/// A share of a cached buffer.
pub struct Chunk {
    bytes: Rc<Vec<u8>>,
    range: Range<usize>,
}

impl Deref for Chunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

/// Everything that decides what a unit decodes to.
#[derive(PartialEq, Eq, Hash)]
struct UnitKey {
    runs: Vec<(u16, u64, u32)>,
    codec: Codec,
    framing: Option<u32>,
    length: (std::mem::Discriminant<Length>, u32),
}

impl UnitKey {
    fn new(unit: &Unit) -> Result<Self> {
        let mut runs = Vec::new();
        unit.for_each_run(|at, len| {
            runs.push((at.device, at.offset, len));
            Ok(())
        })?;
        Ok(Self {
            runs,
            codec: unit.codec,
            framing: unit.framing.map(|_| unit.framing_parameter),
            length: (
                std::mem::discriminant(&unit.decoded),
                unit.decoded.capacity(),
            ),
        })
    }
}

/// The host's [`Source`], for one thread.
pub struct HostSource {
    devices: Vec<Device>,
    chunk_size: NonZeroUsize,
    pages: RefCell<Cache<(u16, u64)>>,
    units: RefCell<Cache<UnitKey>>,
    decoders: RefCell<Decoders<HostLibrary>>,
}

impl HostSource {
    /// A source with no extra devices.
    pub fn new(image: impl Into<Device>) -> Self {
        Self {
            devices: vec![image.into()],
            chunk_size: NonZeroUsize::MAX,
            pages: RefCell::new(Cache::new()),
            units: RefCell::new(Cache::new()),
            decoders: RefCell::new(Decoders::new(HostLibrary::default())),
        }
    }

    /// Adds the next extra device.
    pub fn add_device(&mut self, device: impl Into<Device>) {
        self.devices.push(device.into());
    }

    /// How many extra devices there are.
    pub fn extra_devices(&self) -> u16 {
        u16::try_from(self.devices.len() - 1).unwrap_or(u16::MAX)
    }

    /// Ends chunks at each multiple of `size`. Tests use a tiny one, to make records straddle.
    pub fn set_chunk_size(&mut self, size: NonZeroUsize) {
        self.chunk_size = size;
    }

    /// Chooses who decodes zlib and DEFLATE.
    pub fn set_inflater(&mut self, inflater: Inflater) {
        self.decoders.get_mut().inflater = inflater;
    }

    /// Decodes `unit` past the cache. `room` is its capacity, or less if it is divisible.
    pub fn decode(&self, unit: &Unit, room: u32) -> Result<Vec<u8>> {
        unit.check_limits()?;
        let mut stored = vec![0; unit.stored_len as usize];
        self.read_stored(unit, &mut stored)?;
        let mut output = vec![0; room as usize];
        let len = unit.decode(&mut *self.decoders.borrow_mut(), &stored, &mut output)?;
        output.truncate(len);
        Ok(output)
    }

    fn chunk(&self, bytes: Rc<Vec<u8>>, start: usize) -> Chunk {
        let room = self.chunk_size.get() - start % self.chunk_size;
        let range = start..bytes.len().min(start + room);
        Chunk { bytes, range }
    }
}

impl Source for HostSource {
    type Chunk = Chunk;

    fn size(&self, device: u16) -> Option<u64> {
        Some(self.devices.get(usize::from(device))?.len)
    }

    fn stored(&self, at: Location) -> Result<Chunk> {
        let device = self.devices.get(usize::from(at.device));
        let device = device.ok_or(Error::Options("an extra device is missing"))?;
        if at.offset >= device.len {
            return Err(Error::Truncated);
        }
        let file = match &device.backing {
            Backing::File(file) => file,
            Backing::Memory(bytes) => {
                return Ok(self.chunk(Rc::clone(bytes), (device.start + at.offset) as usize));
            }
        };
        let start = at.offset - at.offset % PAGE;
        let page = self
            .pages
            .borrow_mut()
            .get_or_make((at.device, start), || {
                let mut page = vec![0; PAGE.min(device.len - start) as usize];
                match file.read_exact_at(&mut page, device.start + start) {
                    Ok(()) => Ok(page),
                    Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                        Err(Error::Truncated)
                    }
                    Err(error) => Err(Error::System(error.kind())),
                }
            })?;
        Ok(self.chunk(page, (at.offset - start) as usize))
    }

    fn decoded(&self, unit: &Unit, offset: u32) -> Result<(Chunk, u32)> {
        let bytes = self
            .units
            .borrow_mut()
            .get_or_make(UnitKey::new(unit)?, || {
                self.decode(unit, unit.decoded.capacity())
            })?;
        let len = bytes.len() as u32;
        if offset >= len {
            return Err(Error::Corrupt("offset past the end of its block"));
        }
        Ok((self.chunk(bytes, offset as usize), len))
    }

    fn decode_held(&self, unit: &Unit, stored: &[u8], output: &mut [u8]) -> Result<usize> {
        unit.decode(&mut *self.decoders.borrow_mut(), stored, output)
    }

    fn supports(&self, codec: Codec) -> bool {
        Decoders::<HostLibrary>::supports(codec)
    }
}
