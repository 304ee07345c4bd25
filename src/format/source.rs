// SPDX-License-Identifier: GPL-2.0

//! Where formats get their bytes: the engine's caches in the kernel, a file on the host.

use core::ops::Deref;

use super::fields::Checked;
use super::{Data, Error, Extent, Location, Result, Unit};
use crate::codec::{copy_prefix, Codec};

/// The bytes of an image, as stored and as decoded.
///
/// Each call to [`stored`](Self::stored) or [`decoded`](Self::decoded) costs a cache lookup, so hot
/// loops keep their chunk. Each may also sleep, and fails once the caller has been killed, which is
/// what keeps long loops polite.
pub trait Source {
    /// Borrowed bytes that never change. A chunk is never empty. It ends where the data ends, or at
    /// a boundary of the cache, which a format cannot predict.
    type Chunk: Deref<Target = [u8]>;

    /// The length of a device, or `None` if no such device was given.
    fn size(&self, device: u16) -> Option<u64>;

    /// The stored bytes from `at` on, or [`Error::Truncated`].
    fn stored(&self, at: Location) -> Result<Self::Chunk>;

    /// What `unit` decodes to, from `offset` on, and the whole decoded length. The unit is decoded
    /// once, into the shared cache. An `offset` at or past that length is corruption.
    fn decoded(&self, unit: &Unit, offset: u32) -> Result<(Self::Chunk, u32)>;

    /// Does [`Unit::decode`] on stored bytes that the caller holds, and caches nothing.
    fn decode_held(&self, _unit: &Unit, _stored: &[u8], _output: &mut [u8]) -> Result<usize> {
        Err(Error::Unsupported("compressed data in compressed metadata"))
    }

    /// Whether this build can decode `codec`.
    fn supports(&self, codec: Codec) -> bool;

    /// Refuses, by name, a codec that this build cannot decode.
    fn require(&self, codec: Codec) -> Result {
        if self.supports(codec) {
            Ok(())
        } else {
            Err(Error::Unsupported(codec.name()))
        }
    }

    /// Refuses a main device of fewer than `expected` bytes.
    fn require_len(&self, expected: u64) -> Result {
        match self.size(0).unwrap_or(0) {
            actual if actual < expected => Err(Error::CutShort { expected, actual }),
            _ => Ok(()),
        }
    }

    /// Gives the sizes behind a truncation, if the main device has fewer than `expected` bytes.
    #[cold]
    fn explain(&self, error: Error, expected: u64) -> Error {
        match error {
            Error::Truncated => self.require_len(expected).err().unwrap_or(error),
            _ => error,
        }
    }

    /// Fills `buffer` with the stored bytes from `at` on.
    fn read(&self, at: Location, buffer: &mut [u8]) -> Result {
        fill(buffer, |done| self.stored(at.advance(done as u64)?))
    }

    /// The `N` stored bytes at `offset` of the main device.
    fn read_array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read(Location::main(offset), &mut bytes)?;
        Ok(bytes)
    }

    /// Fills `buffer`, which has the unit's stored length, with the unit's stored bytes.
    fn read_stored(&self, unit: &Unit, buffer: &mut [u8]) -> Result {
        unit.gather(buffer, |at, run| self.read(at, run))
    }

    /// Fills `buffer` with what `unit` decodes to, from `offset` on.
    fn read_decoded(&self, unit: &Unit, offset: u32, buffer: &mut [u8]) -> Result {
        fill(buffer, |done| {
            Ok(self.decoded(unit, offset.plus(done.narrow()?)?)?.0)
        })
    }

    /// Fills `buffer` with the bytes of `extent` from file offset `offset` on.
    fn read_extent(&self, extent: &Extent, offset: u64, buffer: &mut [u8]) -> Result {
        let within = offset.minus(extent.offset)?;
        match &extent.data {
            Data::Hole => {
                buffer.fill(0);
                Ok(())
            }
            Data::Plain(at) | Data::Inline(at) => self.read(at.advance(within)?, buffer),
            Data::Encoded { unit, skip } => {
                self.read_decoded(unit, skip.plus(within.narrow()?)?, buffer)
            }
        }
    }
}

/// Fills `buffer` from chunks. `next` is told how many bytes are done.
#[inline]
fn fill<C: Deref<Target = [u8]>>(
    buffer: &mut [u8],
    mut next: impl FnMut(usize) -> Result<C>,
) -> Result {
    let mut done = 0;
    while let Some(rest @ [_, ..]) = buffer.get_mut(done..) {
        done = done.plus(copy_prefix(rest, &next(done)?))?;
    }
    Ok(())
}
