// SPDX-License-Identifier: GPL-2.0

//! A disk format's `disk.img`, as a device.

use crate::format::{disk, Data, Error, Flow, Holds, Inode, Result, Unit, Volume};
use crate::inodes::Inodes;
use crate::source::{Device, HostSource, ReadAt};

/// How many blank extents are passed over at a time.
const SKIPPED_EXTENTS: u32 = 1 << 14;

/// Whether images of this format hold a disk, and not a filesystem.
pub fn holds_disk(format: &str) -> bool {
    Volume::declaration(format).is_some_and(|format| format.holds_disk())
}

pub struct Disk {
    pub source: HostSource,
    volume: Volume,
    inode: Inode,
    is_filler: fn(&Unit) -> bool,
}

impl Disk {
    /// The disk of `volume`, which is the image at the start of `device`.
    pub fn new(device: Device, volume: Volume) -> Result<Self> {
        let Some(Holds::Disk { is_filler }) = Volume::declaration(volume.name).map(|it| it.holds)
        else {
            return Err(Error::Foreign);
        };
        let source = HostSource::new(device);
        let id = volume.lookup(&source, &volume.root(&source)?, disk::NAME.as_bytes())?;
        Ok(Self {
            inode: volume.inode(&source, id.ok_or(Error::Foreign)?)?,
            source,
            volume,
            is_filler,
        })
    }

    fn image(&self) -> Inodes<'_> {
        Inodes {
            source: &self.source,
            volume: &self.volume,
        }
    }
}

impl ReadAt for Disk {
    fn size(&self) -> u64 {
        self.inode.attributes.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        self.image().read_at(&self.inode, buffer, offset)
    }

    fn next_data(&self, offset: u64) -> u64 {
        let (mut next, mut skipped) = (offset, 0);
        // Reading there will meet the same failure.
        let _ = self
            .image()
            .for_each_extent(&self.inode, offset..self.size(), |extent, part| {
                let blank = match &extent.data {
                    Data::Hole => true,
                    Data::Encoded { unit, .. } => (self.is_filler)(unit),
                    Data::Plain(_) | Data::Inline(_) => false,
                };
                if !blank || skipped == SKIPPED_EXTENTS {
                    return Ok(Flow::Stop);
                }
                (next, skipped) = (part.end, skipped + 1);
                Ok(Flow::Continue)
            });
        next
    }
}
