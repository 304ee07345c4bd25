// SPDX-License-Identifier: GPL-2.0

//! The table of extra devices.
//!
//! Each device also has a range in one unified address space. An image that is followed by its
//! devices at those addresses is flattened, and needs no `device=`.

use super::layout::{incompat, join, Superblock, DEVICE_SLOT_LEN};
use crate::env::Buffer;
use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Location, Result, Source, Warnings};

const TAG_LEN: u64 = 64;

#[derive(Default)]
struct Device {
    blocks: u64,
    /// Its bytes in the unified address space. A start of 0 means that it has no place there.
    start: u64,
    end: u64,
}

#[derive(Default)]
pub(super) struct Devices {
    table: Buffer<Device>,
    /// The bits of a chunk's device id that count.
    id_mask: u16,
    /// The length of the image, if no extra device was given.
    flattened_len: Option<u64>,
}

impl Devices {
    pub(super) fn read(source: &impl Source, superblock: &Superblock, given: u16) -> Result<Self> {
        let count = superblock.extra_devices;
        if given > count {
            return Err(Error::Options("more device= than the image has devices"));
        }
        if given != 0 && given < count {
            return Err(Error::Options("fewer device= than the image has devices"));
        }
        let image_len = source.size(0).unwrap_or(0);
        let mut at = DEVICE_SLOT_LEN.times(superblock.first_device_slot.into())?;
        if count != 0 && at.plus(DEVICE_SLOT_LEN.times(count.into())?)? > image_len {
            return Err(Error::Truncated);
        }
        let mut table = Buffer::<Device>::new(count.into()).ok_or(Error::NoMemory)?;
        for device in table.iter_mut() {
            let slot: [u8; 12] = source.read_array(at.plus(TAG_LEN)?)?;
            let mut fields = Fields::little(&slot);
            let (blocks, start) = (fields.u32()?, fields.u32()?);
            let (blocks_high, start_high) = match superblock.has(incompat::WIDE_ADDRESSES) {
                true => (fields.u16()?, fields.u16()?),
                false => (0, 0),
            };
            device.blocks = join(blocks_high, blocks);
            device.start = superblock.bytes(join(start_high, start))?;
            device.end = device.start.plus(superblock.bytes(device.blocks)?)?;
            at = at.plus(DEVICE_SLOT_LEN)?;
        }
        Ok(Self {
            table,
            id_mask: u16::MAX.checked_shr(count.leading_zeros()).unwrap_or(0),
            flattened_len: (given == 0).then_some(image_len),
        })
    }

    /// The blocks of all extra devices.
    pub(super) fn blocks(&self) -> u64 {
        let sizes = self.table.iter().map(|device| device.blocks);
        sizes.fold(0, u64::saturating_add)
    }

    /// Tells of the first device that was not given, or is too short.
    pub(super) fn tell_missing(&self, source: &impl Source, warn: Warnings<'_>) {
        let count = self.table.len();
        for (id, device) in (1..=u16::MAX).zip(self.table.iter()) {
            let expected = device.end.saturating_sub(device.start);
            let actual = match self.flattened_len {
                None => source.size(id).unwrap_or(0),
                Some(len) if (1..len).contains(&device.start) => len.saturating_sub(device.start),
                Some(_) if expected == 0 => 0,
                Some(_) => {
                    return warn(&format_args!(
                        "extra device {id} of {count} is missing, so its data cannot be read: give device="
                    ))
                }
            };
            if actual < expected {
                return warn(&format_args!(
                    "extra device {id} is truncated: expected {expected} bytes, found {actual}"
                ));
            }
        }
    }

    /// Finds byte `offset` of the device `id`, where 0 is the unified address space.
    #[inline]
    pub(super) fn locate(&self, id: u16, offset: u64) -> Result<Location> {
        if self.table.is_empty() {
            return Ok(Location::main(offset));
        }
        self.search(id & self.id_mask, offset)
    }

    fn search(&self, id: u16, offset: u64) -> Result<Location> {
        if let Some(index) = id.checked_sub(1) {
            let device = self.table.get(usize::from(index));
            let device = device.ok_or(Error::Corrupt("chunk is on a device that is not listed"))?;
            return match self.flattened_len {
                None => Ok(Location { device: id, offset }),
                Some(len) if (1..len).contains(&device.start) => {
                    Location::main(device.start).advance(offset)
                }
                Some(_) => Err(Error::Options(
                    "the data is on an extra device: give device=",
                )),
            };
        }
        if self.flattened_len.is_none() {
            for (id, device) in (1..=u16::MAX).zip(self.table.iter()) {
                if device.start != 0 && (device.start..device.end).contains(&offset) {
                    let offset = offset.minus(device.start)?;
                    return Ok(Location { device: id, offset });
                }
            }
        }
        Ok(Location::main(offset))
    }
}
