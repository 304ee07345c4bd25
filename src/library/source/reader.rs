// SPDX-License-Identifier: GPL-2.0

//! Reading a device in order, and reading what can be read of a damaged one.

use std::io::{self, Read, Seek, SeekFrom};

use super::device::Device;
use crate::format::{Error, Result};

/// Damage is narrowed down to this many bytes.
const SECTOR: usize = 512;

/// When skimming, so many bytes count as lost if their first and their last are.
const SKIMMED: usize = 128 << 10;

/// A device as `Read + Seek`. Its errors hold the device's own.
pub struct DeviceReader {
    device: Device,
    position: u64,
}

impl Device {
    /// Reads it from `position` on.
    pub fn reader(&self, position: u64) -> DeviceReader {
        DeviceReader {
            device: self.clone(),
            position,
        }
    }

    /// Reads as many bytes from `offset` on as come before the end or before damage. Only a read
    /// that starts in the damage fails.
    pub fn read_some(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut len = self.size().saturating_sub(offset).min(buffer.len() as u64) as usize;
        while len != 0 {
            match self.read_at(&mut buffer[..len], offset) {
                Err(error) if error.is_permanent() && len > 1 => len /= 2,
                read => return read.map(|()| len),
            }
        }
        Ok(0)
    }

    /// Fills `buffer` from `offset`, with zeros for what is damaged or skipped. It gives the first
    /// damage, and where that is. Only a failure that may pass is an error.
    pub fn salvage(&self, buffer: &mut [u8], offset: u64) -> Result<Option<(u64, Error)>> {
        self.read_around_gaps(buffer, offset, SECTOR)
    }

    /// The same for a search, which can do without the bytes between two close damages.
    pub(crate) fn skim(&self, buffer: &mut [u8], offset: u64) -> Result<Option<(u64, Error)>> {
        self.read_around_gaps(buffer, offset, SKIMMED)
    }

    fn read_around_gaps(
        &self,
        buffer: &mut [u8],
        offset: u64,
        grain: usize,
    ) -> Result<Option<(u64, Error)>> {
        let (mut at, end, mut damage) = (offset, offset + buffer.len() as u64, None);
        while at < end {
            let gap = self.first_gap(at..end).unwrap_or(end..end);
            let rest = &mut buffer[(at - offset) as usize..(gap.end - offset) as usize];
            let (stored, skipped) = rest.split_at_mut((gap.start - at) as usize);
            damage = damage.or(self.read_around_damage(stored, at, grain)?);
            skipped.fill(0);
            at = gap.end;
        }
        Ok(damage)
    }

    fn read_around_damage(
        &self,
        buffer: &mut [u8],
        offset: u64,
        grain: usize,
    ) -> Result<Option<(u64, Error)>> {
        let (len, fails) = (buffer.len(), |at| self.read_array::<1>(at).is_err());
        let is_lost =
            || len <= SECTOR || (len <= grain && fails(offset) && fails(offset + len as u64 - 1));
        match self.read_at(buffer, offset) {
            Ok(()) => Ok(None),
            Err(error) if !error.is_permanent() => Err(error),
            Err(error) if is_lost() => {
                buffer.fill(0);
                Ok(Some((offset, error)))
            }
            Err(_) => {
                let half = (buffer.len() / 2).next_multiple_of(SECTOR);
                let (first, second) = buffer.split_at_mut(half);
                let damage = self.read_around_damage(first, offset, grain)?;
                Ok(damage.or(self.read_around_damage(second, offset + half as u64, grain)?))
            }
        }
    }
}

impl DeviceReader {
    /// Where the next read starts.
    pub fn position(&self) -> u64 {
        self.position
    }
}

impl Read for DeviceReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.device.read_some(buffer, self.position)).map_err(io::Error::other)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for DeviceReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = sought(to, self.position, self.device.size())?;
        Ok(self.position)
    }
}

/// Where a seek leads from `position`, in something of `size` bytes.
pub(crate) fn sought(to: SeekFrom, position: u64, size: u64) -> io::Result<u64> {
    let position = match to {
        SeekFrom::Start(position) => Some(position),
        SeekFrom::End(distance) => size.checked_add_signed(distance),
        SeekFrom::Current(distance) => position.checked_add_signed(distance),
    };
    Ok(position.ok_or(io::ErrorKind::InvalidInput)?)
}
