// SPDX-License-Identifier: GPL-2.0

//! A file of an image, as a device. A disk format's `disk.img` is one.

use std::sync::Arc;

use crate::format::disk::{self, Run};
use crate::format::{Data, Error, Flow, Inode, Result, Volume};
use crate::inodes::Inodes;
use crate::source::{Budget, Device, HostSource, ReadAt};

/// How many blank extents are passed over at a time.
const SKIPPED_EXTENTS: u32 = 1 << 14;

/// Whether images of this format hold a disk, and not a filesystem.
pub fn holds_disk(format: &str) -> bool {
    Volume::declaration(format).is_some_and(|format| format.holds_disk())
}

/// An image whose files are searched.
pub struct Holder {
    pub source: HostSource,
    pub volume: Volume,
}

impl Holder {
    pub fn new(mut source: HostSource, volume: Volume, budget: &Arc<Budget>) -> Arc<Self> {
        source.budget = Some(Arc::clone(budget));
        Arc::new(Self { source, volume })
    }

    pub fn inodes(&self) -> Inodes<'_> {
        Inodes {
            source: &self.source,
            volume: &self.volume,
        }
    }
}

pub struct FileDevice {
    pub holder: Arc<Holder>,
    inode: Inode,
}

impl FileDevice {
    pub fn new(holder: &Arc<Holder>, id: u64) -> Result<Self> {
        Ok(Self {
            inode: holder.inodes().inode(id)?,
            holder: Arc::clone(holder),
        })
    }

    /// The disk of an image that holds one.
    pub fn disk(holder: &Arc<Holder>) -> Result<Self> {
        let image = holder.inodes();
        let id = image.lookup(&image.root()?, disk::NAME.as_bytes())?;
        Self::new(holder, id.ok_or(Error::Foreign)?)
    }

    /// See [`Volume::runs`].
    pub fn runs(&self, offset: u64, mut visit: impl FnMut(u64, Run) -> Result<Flow>) -> Result {
        (self.holder.volume).runs(&self.holder.source, offset, &mut visit)
    }
}

impl From<FileDevice> for Device {
    fn from(file: FileDevice) -> Self {
        Self::new(Arc::new(file))
    }
}

impl ReadAt for FileDevice {
    fn size(&self) -> u64 {
        self.inode.attributes.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        self.holder.inodes().read_at(&self.inode, buffer, offset)
    }

    fn next_data(&self, offset: u64) -> u64 {
        let (mut next, mut skipped) = (offset, 0);
        let mut pass = |end: u64, is_blank: bool| {
            if !is_blank || skipped == SKIPPED_EXTENTS {
                return Ok(Flow::Stop);
            }
            (next, skipped) = (end, skipped + 1);
            Ok(Flow::Continue)
        };
        let mut has_runs = false;
        // Reading there will meet the same failures.
        let _ = self.runs(offset, |end, run| {
            has_runs = true;
            pass(end, run != Run::Stored)
        });
        if !has_runs {
            let (image, rest) = (self.holder.inodes(), offset..self.size());
            let _ = image.for_each_extent(&self.inode, rest, |extent, part| {
                pass(part.end, matches!(extent.data, Data::Hole))
            });
        }
        next
    }
}
