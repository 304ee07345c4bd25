// SPDX-License-Identifier: GPL-2.0

//! Whether the selection fits the disk. A small image may describe exabytes.

use std::collections::HashSet;
use std::path::Path;

use crate::failure::{ensure, ErrorKind, Result, Room};
use crate::format::{Data, Flow, Kind};

use super::batch::Batches;
use super::selection::Selection;

/// The least that a name takes in any filesystem or archive.
const NAME_BYTES: u64 = 16;

/// What is free on a disk, or what is needed of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Space {
    bytes: u64,
    inodes: u64,
}

impl Space {
    pub const UNLIMITED: Self = Self {
        bytes: u64::MAX,
        inodes: u64::MAX,
    };

    /// What is free where `target` is to be. A filesystem that keeps no count reports a total of 0.
    pub fn at(target: &Path, takes_inodes: bool) -> Self {
        let mut nearest = target.ancestors().chain([Path::new(".")]);
        let Some(disk) = nearest.find_map(|path| rustix::fs::statvfs(path).ok()) else {
            return Self::UNLIMITED;
        };
        let mut free = Self::UNLIMITED;
        if disk.f_blocks != 0 {
            free.bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
        }
        if disk.f_files != 0 && takes_inodes {
            free.inodes = disk.f_favail;
        }
        free
    }

    /// Refuses a selection that cannot fit, as soon as that is clear. Otherwise it gives the size
    /// of all its files. `batches` has its first batch.
    pub fn admit(self, selection: &Selection, batches: &Batches<'_>) -> Result<u64> {
        let items = &batches.batch.items;
        let total = items
            .iter()
            .fold(0, |sum, item| item.size.saturating_add(sum));
        let at_most = Self {
            bytes: total.saturating_add(items.len() as u64 * NAME_BYTES),
            inodes: items.len() as u64,
        };
        if batches.is_done && self.require(at_most).is_ok() {
            return Ok(total);
        }
        self.survey(selection, batches)
    }

    /// Counts exactly: holes take no room, and hard links none but their names'.
    fn survey(self, selection: &Selection, batches: &Batches<'_>) -> Result<u64> {
        let image = batches.image;
        let (mut total, mut needed) = (
            0u64,
            Self {
                bytes: 0,
                inodes: 0,
            },
        );
        let mut linked = HashSet::new();
        for inode in selection.entries(image)?.flat_map(|entry| entry.inode) {
            batches.report.go_on()?;
            let stat = &inode.attributes;
            let is_new = stat.kind == Kind::Directory || stat.links <= 1 || linked.insert(inode.id);
            let size = if is_new && stat.kind == Kind::File {
                stat.size
            } else {
                0
            };
            total = total.saturating_add(size);
            needed.inodes += u64::from(is_new);
            needed.bytes = needed.bytes.saturating_add(NAME_BYTES);
            if self.bytes != u64::MAX {
                // Damage is reported when the file is extracted.
                let _ = image.for_each_extent(&inode, 0..size, |extent, _| {
                    if !matches!(extent.data, Data::Hole) {
                        needed.bytes = needed.bytes.saturating_add(extent.len);
                    }
                    Ok(if needed.bytes > self.bytes {
                        Flow::Stop
                    } else {
                        Flow::Continue
                    })
                });
            }
            self.require(needed)?;
        }
        Ok(total)
    }

    /// Refuses one file of so many bytes, unless it fits.
    pub fn admit_file(self, bytes: u64) -> Result {
        self.require(Self { bytes, inodes: 1 })
    }

    fn require(self, needed: Self) -> Result {
        ensure!(
            needed.bytes <= self.bytes,
            ErrorKind::NoRoom(Room::Bytes(self.bytes))
        );
        ensure!(
            needed.inodes <= self.inodes,
            ErrorKind::NoRoom(Room::Inodes(self.inodes))
        );
        Ok(())
    }
}
