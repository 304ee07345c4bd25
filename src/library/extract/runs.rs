// SPDX-License-Identifier: GPL-2.0

//! A file's content, in runs that are worth a write.

use std::ops::Range;

use crate::failure::Result;
use crate::format::{Data, Flow, Inode};
use crate::inodes::Inodes;

/// Content is written once this much is at hand, while it is still in the CPU's cache.
pub const RUN: usize = 256 << 10;

/// A longer extent is read in parts.
const PART: usize = 1 << 20;

/// An aligned block of zeros of this size becomes a hole. Some mkfs tools store holes as zeros.
pub const HOLE: usize = 32 << 10;

/// One thread's buffer for content.
pub struct Reader(Vec<u8>);

impl Reader {
    pub fn new() -> Self {
        Self(vec![0; RUN + PART])
    }

    /// Gives `sink` each run of bytes in `range` of a file, with its offset. Holes are left out.
    pub fn read(
        &mut self,
        image: Inodes<'_>,
        inode: &Inode,
        range: Range<u64>,
        mut sink: impl FnMut(&[u8], u64) -> Result,
    ) -> Result<()> {
        let (mut start, mut held) = (range.start, 0);
        let mut written = Ok(());
        image.for_each_extent(inode, range, |extent, part| {
            if matches!(extent.data, Data::Hole) {
                return Ok(Flow::Continue);
            }
            for at in part.clone().step_by(PART) {
                if held >= RUN || (held != 0 && at != start + held as u64) {
                    written = sink(&self.0[..std::mem::take(&mut held)], start);
                    if written.is_err() {
                        return Ok(Flow::Stop);
                    }
                }
                start = at - held as u64;
                let len = (part.end - at).min(PART as u64) as usize;
                image.read_extent_at(extent, &mut self.0[held..][..len], at)?;
                held += len;
            }
            Ok(Flow::Continue)
        })?;
        written?;
        if held != 0 {
            sink(&self.0[..held], start)?;
        }
        Ok(())
    }
}

/// Whether some of `bytes` might become a hole.
pub fn may_be_sparse(bytes: &[u8]) -> bool {
    bytes
        .chunks_exact(HOLE)
        .any(|block| block.starts_with(&[0; 16]))
}
