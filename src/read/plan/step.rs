// SPDX-License-Identifier: GPL-2.0

//! One extent of a window, and the route that its bytes take.

use core::ops::Range;

use super::tuning::{BYTE_CODEC_COST, ENTROPY_CODEC_COST};
use crate::codec::Codec;
use crate::format::{Data, Extent, Location, Result, Unit};

/// How an extent's bytes get to their folios.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// They are zeros.
    Zero,
    /// The block device writes them there.
    Direct,
    /// They are copied from stored bytes.
    Copy,
    /// A decoder writes them there.
    Decode,
    /// They are copied from the cache of decoded units.
    UnitCache,
    /// The format decodes them, from within its compressed metadata.
    Nested,
}

/// An extent, and its route.
#[derive(Debug)]
pub struct Step {
    /// It may stick out of the window at either end.
    pub extent: Extent,
    /// Chosen by [`Plan::new`](super::Plan::new).
    pub route: Route,
}

impl Step {
    /// The part of the extent that lies within `bytes`, which it overlaps.
    #[inline]
    pub fn part(&self, bytes: &Range<u64>) -> Range<u64> {
        self.extent.offset.max(bytes.start)..self.extent.end().min(bytes.end)
    }

    /// The stored bytes that `part` of the extent needs, if they are in one piece.
    #[inline]
    pub fn stored(&self, part: &Range<u64>) -> Result<Option<(Location, u64)>> {
        Ok(match &self.extent.data {
            Data::Plain(at) | Data::Inline(at) => Some((
                at.advance(part.start - self.extent.offset)?,
                part.end - part.start,
            )),
            Data::Encoded { unit, .. } if unit.scatter.is_none() => {
                Some((unit.start, unit.stored_len.into()))
            }
            _ => None,
        })
    }

    /// The extent's unit, if it has one.
    #[inline]
    pub fn unit(&self) -> Option<&Unit> {
        match &self.extent.data {
            Data::Encoded { unit, .. } => Some(unit),
            _ => None,
        }
    }

    /// The extent's unit, if it can be decoded right where the extent's bytes belong.
    #[inline]
    pub(super) fn unit_in_place(&self) -> Option<&Unit> {
        match &self.extent.data {
            Data::Encoded { unit, skip: 0 } => {
                // A shared unit that one file takes whole is part of a large file that was packed.
                let is_whole = self.extent.len == unit.decoded.capacity().into();
                (is_whole || (unit.divisible && !unit.shared)).then_some(unit)
            }
            _ => None,
        }
    }

    /// The CPU time that the extent's part of `bytes` takes, in bytes of copying.
    #[inline]
    pub(super) fn cost(&self, bytes: &Range<u64>) -> u64 {
        let part = self.part(bytes);
        let each = match self.unit().map(|unit| unit.codec) {
            None | Some(Codec::Stored) => 1,
            Some(Codec::Lz4 | Codec::Lzo | Codec::Lzv1) => BYTE_CODEC_COST,
            Some(_) => ENTROPY_CODEC_COST,
        };
        (part.end - part.start) * each
    }
}
