// SPDX-License-Identifier: GPL-2.0

//! Parts of a device, joined into another.

use std::ops::Range;
use std::sync::Arc;

use super::device::{Device, ReadAt};
use crate::format::{limits, Error, Result};

/// Where the bytes of a part are.
#[derive(Clone, Copy)]
pub enum Origin {
    /// At this offset of the outer device.
    At(u64),
    Zeros,
    /// Out of reach, for this reason.
    Lost(Error),
}

pub struct Joined {
    outer: Device,
    /// They follow each other without gaps, and none is empty.
    parts: Vec<(Range<u64>, Origin)>,
}

impl Joined {
    pub fn new(outer: Device) -> Self {
        Self {
            outer,
            parts: Vec::new(),
        }
    }

    /// Appends `len` bytes.
    pub fn push(&mut self, len: u64, origin: Origin) -> Result {
        let start = self.size();
        let fits = |start: u64| {
            start
                .checked_add(len)
                .is_some_and(|end| end <= limits::FILE)
        };
        if !fits(start) || matches!(origin, Origin::At(at) if !fits(at)) {
            return Err(Error::Limit("size or offset near 2^63"));
        }
        if len != 0 {
            self.parts.push((start..start + len, origin));
        }
        Ok(())
    }

    /// What each part has of `range`, and where that starts.
    fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Origin)> + '_ {
        let first = (self.parts).partition_point(|(part, _)| part.end <= range.start);
        self.parts[first..].iter().map_while(move |(part, origin)| {
            let shared = part.start.max(range.start)..part.end.min(range.end);
            let origin = match *origin {
                Origin::At(at) => Origin::At(at + (shared.start - part.start)),
                other => other,
            };
            (!shared.is_empty()).then_some((shared, origin))
        })
    }
}

impl From<Joined> for Device {
    fn from(joined: Joined) -> Self {
        Self::new(Arc::new(joined))
    }
}

impl ReadAt for Joined {
    fn size(&self) -> u64 {
        self.parts.last().map_or(0, |(part, _)| part.end)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        for (part, origin) in self.within(offset..offset + buffer.len() as u64) {
            let room = &mut buffer[(part.start - offset) as usize..(part.end - offset) as usize];
            match origin {
                Origin::At(at) => self.outer.read_at(room, at)?,
                Origin::Zeros => room.fill(0),
                Origin::Lost(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> u64 {
        let data = self
            .within(offset..self.size())
            .find_map(|(part, origin)| match origin {
                Origin::At(at) if at < self.outer.size() => {
                    let data = part.start + (self.outer.next_data(at) - at);
                    (data < part.end).then_some(data)
                }
                _ => None,
            });
        data.unwrap_or(self.size())
    }

    fn first_gap(&self, range: Range<u64>) -> Option<Range<u64>> {
        self.within(range).find_map(|(part, origin)| {
            let Origin::At(at) = origin else { return None };
            let gap = self.outer.first_gap(at..at + (part.end - part.start))?;
            Some(part.start + (gap.start - at)..part.start + (gap.end - at))
        })
    }
}
