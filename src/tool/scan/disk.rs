// SPDX-License-Identifier: GPL-2.0

//! A disk format's `disk.img`, as a device.

use crate::device::{Device, Storage};
use crate::format::{disk, Data, Error, Flow, Inode, Result, Volume};
use crate::image::Image;
use crate::source::HostSource;

/// How many blank extents are passed over at a time.
const SKIPPED_EXTENTS: u32 = 1 << 14;

/// A unit of so few bytes is a sparse image's pattern.
const PATTERN_LEN: u32 = 4;

/// Whether images of this format hold a disk, and not a filesystem.
pub fn holds_disk(format: &str) -> bool {
    matches!(format, "lofi" | "simg" | "cloop")
}

/// How many bytes of its device an image takes, if that can be told.
#[cfg_attr(not(feature = "simg"), allow(unused_variables))]
pub fn stored_len(volume: &Volume, source: &HostSource) -> Option<u64> {
    #[cfg(feature = "simg")]
    if volume.name == "simg" {
        use crate::format::{simg::Simg, Format, Options};
        let image = Simg::open(source, &Options::default()).ok()?;
        return image.stored_len(source).ok();
    }
    Some(volume.expected_len()).filter(|&len| len != 0)
}

pub struct Disk {
    pub image: Image,
    inode: Inode,
}

impl Disk {
    /// The disk of `volume`, which is the image at the start of `device`.
    pub fn new(device: Device, volume: Volume) -> Result<Self> {
        let source = HostSource::new(device);
        let id = volume.lookup(&source, &volume.root(&source)?, disk::NAME.as_bytes())?;
        Ok(Self {
            inode: volume.inode(&source, id.ok_or(Error::Foreign)?)?,
            image: Image { source, volume },
        })
    }
}

impl Storage for Disk {
    fn size(&self) -> u64 {
        self.inode.attributes.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        self.image.read_at(&self.inode, buffer, offset)
    }

    fn next_data(&self, offset: u64) -> u64 {
        let (mut next, mut skipped) = (offset, 0);
        // Reading there will meet the same failure.
        let _ = (self.image).for_each_extent(&self.inode, offset..self.size(), |extent, part| {
            let blank = match &extent.data {
                Data::Hole => true,
                Data::Encoded { unit, .. } => unit.stored_len == PATTERN_LEN,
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
