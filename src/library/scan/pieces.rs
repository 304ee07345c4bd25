// SPDX-License-Identifier: GPL-2.0

//! The disk of a sparse image, which may come in pieces. Each piece declares the whole disk, and
//! skips what the others have.

use std::ops::Range;

use super::file::FileDevice;
use crate::format::disk::Run;
use crate::format::{Flow, Result};
use crate::source::{ReadAt, SKIPPED};

/// Why a sparse image is not believed.
pub const MISSING_PIECE: &str =
    "the sparse image skips bytes that its filesystem needs, so a piece is missing";

/// A disk in one piece or more, which all have its size.
pub struct Pieces {
    pub disks: Vec<FileDevice>,
    /// Whether what all of them skip reads as zeros.
    pub is_lenient: bool,
}

type Visit<'a> = &'a mut dyn FnMut(Range<u64>, Option<&FileDevice>) -> Result<Flow>;

/// Gives `visit` each part of `range`, with the last of `disks` that has it, as flashing would leave
/// them.
fn for_each_part(disks: &[FileDevice], range: Range<u64>, visit: Visit<'_>) -> Result<Flow> {
    let Some((last, earlier)) = disks.split_last() else {
        return visit(range, None);
    };
    // `last` has all from `given` up to `at`.
    let (mut given, mut at, mut flow) = (range.start, range.start, Flow::Continue);
    last.runs(range.start, |end, run| {
        let part = at..end.min(range.end);
        at = part.end;
        if run == Run::Skipped {
            if given < part.start {
                flow = visit(given..part.start, Some(last))?;
            }
            if flow == Flow::Continue {
                flow = for_each_part(earlier, part, visit)?;
            }
            given = at;
        }
        Ok(if at < range.end { flow } else { Flow::Stop })
    })?;
    match flow == Flow::Continue && given < range.end {
        true => visit(given..range.end, Some(last)),
        false => Ok(flow),
    }
}

impl Pieces {
    /// Whether a piece skips blocks between those that it has, as a whole image does free space. If
    /// none does, all that they leave out is in pieces that are missing.
    pub fn skips_free_space(&self) -> bool {
        self.disks.iter().any(|disk| {
            let (mut has_data, mut has_gap, mut is_between) = (false, false, false);
            // Reading there will meet the same failure.
            let _ = disk.runs(0, |_, run| {
                is_between = has_gap && run != Run::Skipped;
                has_gap = has_data && run == Run::Skipped;
                has_data |= run != Run::Skipped;
                Ok(if is_between {
                    Flow::Stop
                } else {
                    Flow::Continue
                })
            });
            is_between
        })
    }
}

impl ReadAt for Pieces {
    fn size(&self) -> u64 {
        self.disks[0].size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result {
        if buffer.is_empty() {
            return Ok(());
        }
        let range = offset..offset + buffer.len() as u64;
        let mut read = |part: Range<u64>, disk: Option<&FileDevice>| {
            let room = &mut buffer[(part.start - offset) as usize..(part.end - offset) as usize];
            match disk {
                Some(disk) => disk.read_at(room, part.start)?,
                None if self.is_lenient => room.fill(0),
                None => return Err(SKIPPED),
            }
            Ok(Flow::Continue)
        };
        for_each_part(&self.disks, range, &mut read).map(drop)
    }

    fn next_data(&self, offset: u64) -> u64 {
        let starts = self.disks.iter().map(|disk| disk.next_data(offset));
        starts.min().unwrap_or(offset)
    }

    fn first_gap(&self, range: Range<u64>) -> Option<Range<u64>> {
        let mut gap = None;
        let mut look = |part, disk: Option<&FileDevice>| {
            gap = disk.is_none().then_some(part);
            Ok(disk.map_or(Flow::Stop, |_| Flow::Continue))
        };
        if !self.is_lenient && !range.is_empty() {
            // Reading there will meet the same failure.
            let _ = for_each_part(&self.disks, range, &mut look);
        }
        gap
    }
}
