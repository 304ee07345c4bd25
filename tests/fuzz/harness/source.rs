// SPDX-License-Identifier: GPL-2.0

//! An image in memory, as a [`Source`] that copies and decodes as little as it can.

use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::ops::{Deref, Range};
use std::rc::Rc;

use zrofs_image::codec::{Codec, Decoders};
use zrofs_image::format::{Error, Length, Location, Result, Source, Unit};
use zrofs_image::source::HostLibrary;

use super::memo::Memo;

thread_local! {
    static DECODERS: RefCell<Memo> = RefCell::default();
    /// Holds stale bytes, as the kernel's buffers do.
    static OUTPUT: RefCell<Vec<u8>> = RefCell::default();
}

/// How many decoded units a source keeps.
const KEPT: usize = 4;

/// Tells a unit from the others of its image.
type UnitKey = (Location, u32, Codec, Option<u32>, Length, Option<[u32; 32]>);

pub struct MemorySource<'a> {
    /// The image, which also serves as each extra device.
    bytes: &'a [u8],
    extra_devices: u16,
    chunk_size: Option<NonZeroUsize>,
    recent: RefCell<Vec<(UnitKey, Rc<[u8]>)>>,
}

pub enum Chunk<'a> {
    Stored(&'a [u8]),
    Decoded(Rc<[u8]>, Range<usize>),
}

impl Deref for Chunk<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Stored(bytes) => bytes,
            Self::Decoded(bytes, range) => &bytes[range.clone()],
        }
    }
}

impl<'a> MemorySource<'a> {
    /// Chunks end at each multiple of `chunk_size`.
    pub fn new(bytes: &'a [u8], extra_devices: u16, chunk_size: Option<NonZeroUsize>) -> Self {
        Self {
            bytes,
            extra_devices,
            chunk_size,
            recent: RefCell::default(),
        }
    }

    /// Decodes `unit`. `room` is its capacity, or less if it is divisible.
    pub fn decode(&self, unit: &Unit, room: u32) -> Result<Rc<[u8]>> {
        unit.check_limits()?;
        let mut stored = vec![0; unit.stored_len as usize];
        self.read_stored(unit, &mut stored)?;
        OUTPUT.with_borrow_mut(|output| {
            if output.len() < room as usize {
                *output = vec![0xa5; room as usize];
            }
            let len = self.decode_held(unit, &stored, &mut output[..room as usize])?;
            Ok(output[..len].into())
        })
    }

    /// All that `unit` decodes to.
    pub fn whole(&self, unit: &Unit) -> Result<Rc<[u8]>> {
        let key = (
            unit.start,
            unit.stored_len,
            unit.codec,
            unit.framing.map(|_| unit.framing_parameter),
            unit.decoded,
            unit.scatter.as_ref().map(|scatter| scatter.blocks),
        );
        let mut recent = self.recent.borrow_mut();
        if let Some((_, bytes)) = recent.iter().rfind(|(kept, _)| *kept == key) {
            return Ok(Rc::clone(bytes));
        }
        let bytes = self.decode(unit, unit.decoded.capacity())?;
        if recent.len() == KEPT {
            recent.remove(0);
        }
        recent.push((key, Rc::clone(&bytes)));
        Ok(bytes)
    }

    fn chunk(&self, start: usize, len: usize) -> Range<usize> {
        match self.chunk_size {
            Some(size) => start..len.min((start + 1).next_multiple_of(size.get())),
            None => start..len,
        }
    }
}

impl<'a> Source for MemorySource<'a> {
    type Chunk = Chunk<'a>;

    fn size(&self, device: u16) -> Option<u64> {
        (device <= self.extra_devices).then_some(self.bytes.len() as u64)
    }

    fn stored(&self, at: Location) -> Result<Chunk<'a>> {
        let size = self.size(at.device);
        if at.offset >= size.ok_or(Error::Options("an extra device is missing"))? {
            return Err(Error::Truncated);
        }
        let range = self.chunk(at.offset as usize, self.bytes.len());
        Ok(Chunk::Stored(&self.bytes[range]))
    }

    fn decoded(&self, unit: &Unit, offset: u32) -> Result<(Chunk<'a>, u32)> {
        let bytes = self.whole(unit)?;
        let len = bytes.len() as u32;
        if offset >= len {
            return Err(Error::Corrupt("offset past the end of its block"));
        }
        let range = self.chunk(offset as usize, bytes.len());
        Ok((Chunk::Decoded(bytes, range), len))
    }

    fn decode_held(&self, unit: &Unit, stored: &[u8], output: &mut [u8]) -> Result<usize> {
        DECODERS.with_borrow_mut(|decoders| unit.decode(decoders, stored, output))
    }

    fn supports(&self, codec: Codec) -> bool {
        Decoders::<HostLibrary>::supports(codec)
    }
}
