// SPDX-License-Identifier: GPL-2.0

//! Whether a filesystem needs bytes that its sparse image skips. Reading one of its files tells that
//! by itself, but whoever takes the bytes of the disk or of the filesystem would get zeros.

use std::io::ErrorKind::Interrupted;

use super::reader::ImageReader;
use crate::failure::Result;
use crate::format::disk::Run;
use crate::format::{self, Flow};
use crate::inodes::Walk;
use crate::observer::{go_on, Observer};
use crate::source::SKIPPED;

impl ImageReader {
    /// Whether it holds a disk, and skips a part of that after the start. A disk with no start has no
    /// filesystem to ask.
    pub(super) fn skips_after_its_start(&self) -> bool {
        let (image, mut runs, mut skips) = (self.inodes(), 0, false);
        // Reading there will meet the same failure.
        let _ = image.volume.runs(image.source, 0, &mut |_, run| {
            (runs, skips) = (runs + 1, run == Run::Skipped);
            Ok(if skips { Flow::Stop } else { Flow::Continue })
        });
        skips && runs > 1
    }

    /// Whether a directory or a file reaches into a skipped range. Other damage does not count.
    pub(super) fn needs_skipped_bytes(&self, observer: &dyn Observer) -> Result<bool> {
        let image = self.inodes();
        for entry in Walk::new(image, b".", image.root()?) {
            let read = entry.inode.and_then(|inode| {
                image.xattrs(&inode)?;
                image.stream(&inode, |_| {
                    go_on(observer).or(Err(format::Error::System(Interrupted)))
                })
            });
            go_on(observer)?;
            if read == Err(SKIPPED) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
