// SPDX-License-Identifier: GPL-2.0

//! Where a file's bytes are, and how they are encoded.

use super::fields::Checked;
use super::{limits, Error, Result};
use crate::codec::{Codec, Decode, Until};
use crate::env::Apart;

/// A byte of the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// 0 is the image itself; its extra devices count from 1.
    pub device: u16,
    /// Bytes from the start of that device.
    pub offset: u64,
}

impl Location {
    /// Stands for decoded metadata, in place of a device. See [`Unit::is_nested`].
    pub const NESTED: u16 = u16::MAX;

    /// A byte of the main device.
    pub const fn main(offset: u64) -> Self {
        Self { device: 0, offset }
    }

    /// The byte `len` further on.
    #[inline]
    pub fn advance(self, len: u64) -> Result<Self> {
        Ok(Self {
            offset: self.offset.plus(len)?,
            ..self
        })
    }
}

/// A run of a file's bytes that are all stored in the same way.
#[derive(Clone, Debug)]
pub struct Extent {
    /// Where the run starts in the file. It need not be aligned.
    pub offset: u64,
    /// Never 0, and never past the end of the file.
    pub len: u64,
    /// Where the bytes are.
    pub data: Data,
}

impl Extent {
    /// What a file gives whose extents do not follow each other exactly.
    pub const OUT_OF_PLACE: Error = Error::Corrupt("extents overlap or leave a gap");

    /// The file offset just after the run.
    #[inline]
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.len)
    }
}

/// The storage behind an [`Extent`].
#[derive(Clone, Debug)]
pub enum Data {
    /// Zeros that are not stored.
    Hole,
    /// The bytes as they are.
    Plain(Location),
    /// The bytes as they are, among metadata that has just been read.
    Inline(Location),
    /// A slice of what a unit decodes to.
    Encoded {
        /// The unit.
        unit: Unit,
        /// How many decoded bytes come before the slice.
        skip: u32,
    },
}

/// How many bytes a unit decodes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// This many; any other length is corruption.
    Exactly(u32),
    /// No more than this many. Only decoding tells.
    AtMost(u32),
    /// This many are wanted, from the start of a stream that may go on.
    Prefix(u32),
}

impl Length {
    /// The room that decoding needs.
    #[inline]
    pub fn capacity(self) -> u32 {
        let (Self::Exactly(len) | Self::AtMost(len) | Self::Prefix(len)) = self;
        len
    }
}

/// The blocks of a unit that is not in one piece.
#[derive(Clone, Debug)]
pub struct Scatter {
    /// The size of each block.
    pub block_size: u32,
    /// Block numbers, in order. The unit's stored length says how many count.
    pub blocks: [u32; 32],
}

/// Strips or interprets what a format wraps around a stream, and decodes it. The arguments and the
/// result are those of [`Decode::decode`].
pub type Framing = fn(&Unit, &mut dyn Decode, &[u8], &mut [u8], Until) -> Result<usize>;

/// Stored bytes that are decoded together: a block, a fragment, a cluster or a segment.
#[derive(Clone, Debug)]
pub struct Unit {
    /// The first stored byte.
    pub start: Location,
    /// How many bytes are stored.
    pub stored_len: u32,
    /// Set if the stored bytes are not adjacent.
    pub scatter: Option<Apart<Scatter>>,
    /// The codec. Where the framing names one, this is only the likeliest.
    pub codec: Codec,
    /// Set if the stored bytes are more than a bare stream.
    pub framing: Option<Framing>,
    /// Whatever the framing needs to know.
    pub framing_parameter: u32,
    /// How many bytes it decodes to.
    pub decoded: Length,
    /// Whether a reader may decode only the start of it. True only for a unit with no checksum,
    /// whose framing honours [`Until::OutputFull`].
    pub divisible: bool,
    /// Whether other files use it too, so that it should be decoded into the shared cache.
    pub shared: bool,
}

impl Unit {
    /// What a unit gives that does not decode to its [`Length`].
    pub const WRONG_LENGTH: Error = Error::Corrupt("block decodes to the wrong length");

    /// A bare stream in one piece, which one file uses.
    #[inline]
    pub fn new(start: Location, stored_len: u32, codec: Codec, decoded: Length) -> Self {
        Self {
            start,
            stored_len,
            scatter: None,
            codec,
            framing: None,
            framing_parameter: 0,
            decoded,
            divisible: false,
            shared: false,
        }
    }

    /// Whether its stored bytes are inside compressed metadata, rather than on a device. Only
    /// [`Volume::decode_nested`](super::Volume::decode_nested) can read such a unit. Its
    /// extent is all that it decodes to.
    #[inline]
    pub fn is_nested(&self) -> bool {
        self.start.device == Location::NESTED
    }

    /// Refuses a unit that is empty or too large. It comes before any allocation for the unit.
    #[inline]
    pub fn check_limits(&self) -> Result {
        if self.stored_len == 0 || self.decoded.capacity() == 0 {
            return Err(Error::Corrupt("empty compressed block"));
        }
        if self.stored_len > limits::UNIT_STORED || self.decoded.capacity() > limits::UNIT_DECODED {
            return Err(Error::Limit("unit size above 16 MiB"));
        }
        Ok(())
    }

    /// Calls `visit` with the start and length of each run of stored bytes, in order.
    pub fn for_each_run(&self, mut visit: impl FnMut(Location, u32) -> Result) -> Result {
        let Some(scatter) = &self.scatter else {
            return visit(self.start, self.stored_len);
        };
        let mut left = self.stored_len;
        for &block in &scatter.blocks {
            let len = left.min(scatter.block_size);
            if len != 0 {
                let offset = u64::from(block).times(scatter.block_size.into())?;
                visit(
                    Location {
                        offset,
                        ..self.start
                    },
                    len,
                )?;
            }
            left = left.minus(len)?;
        }
        match left {
            0 => Ok(()),
            _ => Err(Error::Corrupt("cluster has too many blocks")),
        }
    }

    /// Fills `buffer`, which has the stored length, by calling `read` for each run.
    pub fn gather(
        &self,
        mut buffer: &mut [u8],
        mut read: impl FnMut(Location, &mut [u8]) -> Result,
    ) -> Result {
        self.for_each_run(|at, len| {
            let split = core::mem::take(&mut buffer).split_at_mut_checked(len as usize);
            let (run, rest) = split.ok_or(Error::Truncated)?;
            buffer = rest;
            read(at, run)
        })
    }

    /// Decodes the unit's stored bytes into `output`, checks the length, and returns it.
    ///
    /// `output` has the unit's capacity, or less if the unit is divisible.
    pub fn decode(
        &self,
        decoder: &mut dyn Decode,
        stored: &[u8],
        output: &mut [u8],
    ) -> Result<usize> {
        let whole = output.len() >= self.decoded.capacity() as usize;
        let until = match self.decoded {
            Length::Exactly(_) | Length::AtMost(_) if whole => Until::StreamEnd,
            _ => Until::OutputFull,
        };
        let len = match self.framing {
            Some(unpack) => unpack(self, decoder, stored, output, until)?,
            None => decoder.decode(self.codec, stored, output, until)?,
        };
        match self.decoded {
            Length::AtMost(_) if len != 0 && len <= output.len() => Ok(len),
            _ if len == output.len() => Ok(len),
            _ => Err(Self::WRONG_LENGTH),
        }
    }
}
