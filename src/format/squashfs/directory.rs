// SPDX-License-Identifier: GPL-2.0

//! Listing and lookup. A position in a listing is a count of its bytes.

use super::checkpoints::{Checkpoints, Mark};
use super::layout;
use super::legacy::{v2, v3};
use super::metadata::Cursor;
use super::position::{Position, BLOCK_LEN};
use super::records::{self, Directory, Entry, IndexEntry, Run, Version, NAME_MAX};
use super::state::Squashfs;
use crate::format::fields::Checked;
use crate::format::{DirEntry, Error, Flow, Result, Source};

/// Checkpoints in an index are at least `1 << SPACING_LOG` entries apart.
const SPACING_LOG: u32 = 5;

/// A part of a listing that starts with a run's header.
#[derive(Clone, Copy)]
pub struct Span {
    at: Position,
    start: u32,
    end: u32,
}

impl Span {
    pub fn whole(directory: &Directory) -> Self {
        Self {
            at: directory.listing,
            start: 0,
            end: directory.len,
        }
    }
}

impl Squashfs {
    /// Reads a run's header, and tells its length.
    #[inline]
    fn next_run(&self, cursor: &mut Cursor<'_, impl Source>) -> Result<(Run, usize)> {
        let endian = self.superblock.endian;
        Ok(match self.superblock.version {
            Version::V4 => (layout::run(cursor.array()?, endian)?, layout::RUN_LEN),
            Version::V3 => (v3::run(cursor.array()?, endian)?, v3::RUN_LEN),
            Version::V1 | Version::V2 => (v2::run(cursor.array()?, endian), v2::RUN_LEN),
        })
    }

    /// Reads an entry up to its name, and tells the length of that part.
    #[inline]
    fn next_entry(
        &self,
        cursor: &mut Cursor<'_, impl Source>,
        run: &Run,
    ) -> Result<(Entry, usize)> {
        let endian = self.superblock.endian;
        Ok(match self.superblock.version {
            Version::V4 => (
                layout::entry(cursor.array()?, endian, run)?,
                layout::ENTRY_LEN,
            ),
            Version::V3 => (v3::entry(cursor.array()?, endian, run)?, v3::ENTRY_LEN),
            Version::V1 | Version::V2 => (v2::entry(cursor.array()?, endian, run)?, v2::ENTRY_LEN),
        })
    }

    #[inline]
    pub(super) fn next_index_entry(
        &self,
        cursor: &mut Cursor<'_, impl Source>,
    ) -> Result<IndexEntry> {
        let endian = self.superblock.endian;
        match self.superblock.version {
            Version::V4 => layout::index_entry(cursor.array()?, endian),
            Version::V3 => v3::index_entry(cursor.array()?, endian),
            Version::V1 | Version::V2 => v2::index_entry(cursor.array()?, endian),
        }
    }

    /// Calls `visit` with each entry of `span`, its name, and the position after it. Given a
    /// name in `only`, it may leave out entries that have another.
    // Not inlined, so that its name buffer does not share a frame with that of `search_index`.
    #[inline(never)]
    pub(super) fn scan(
        &self,
        source: &impl Source,
        span: Span,
        only: Option<&[u8]>,
        mut visit: impl FnMut(&Entry, &[u8], u64) -> Result<Flow>,
    ) -> Result {
        let mut cursor = self.cursor(source, span.at);
        let mut spill = [0; NAME_MAX];
        // A run adds far too little to a 32-bit position to wrap it.
        let (mut position, end) = (u64::from(span.start), u64::from(span.end));
        while position < end {
            let (run, len) = self.next_run(&mut cursor)?;
            position = position.wrapping_add(len as u64);
            let mut left = run.entries;
            while left != 0 {
                if let (Some(wanted), Version::V4) = (only, self.superblock.version) {
                    let bytes = cursor.peek(end.saturating_sub(position))?;
                    // The last of the run is left to be read, so that there always is one.
                    let most = left.wrapping_sub(1);
                    let (passed, len) =
                        layout::pass_entries(bytes, self.superblock.endian, most, wanted);
                    cursor.consume(len)?;
                    (left, position) =
                        (left.wrapping_sub(passed), position.wrapping_add(len as u64));
                }
                left = left.wrapping_sub(1);
                let (entry, len) = self.next_entry(&mut cursor, &run)?;
                position = position.wrapping_add(len.wrapping_add(entry.name_len) as u64);
                if position > end {
                    return Err(Error::Corrupt("entry reaches outside its directory"));
                }
                let name = cursor.take(entry.name_len, &mut spill)?;
                if visit(&entry, name, position)? == Flow::Stop {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The span from the last run in the index that `reached` accepts, to the next one there.
    /// `reached` is given a run's position and its first name.
    #[inline(never)]
    fn search_index(
        &self,
        source: &impl Source,
        directory: &Directory,
        checkpoints: &Checkpoints,
        reached: &dyn Fn(u32, &[u8]) -> bool,
    ) -> Result<Span> {
        let mut span = Span::whole(directory);
        let entries = u64::from(directory.index_entries);
        if entries == 0 {
            return Ok(span);
        }
        let trail = checkpoints.trail(entries, SPACING_LOG, entries.minus(1)?);
        let mut cursor = self.inode_cursor(source, directory.index);
        let mut spill = [0; NAME_MAX];
        let mut next = |cursor: &mut Cursor<'_, _>| -> Result<(IndexEntry, bool)> {
            let entry = self.next_index_entry(cursor)?;
            let is_reached = reached(entry.offset, cursor.take(entry.name_len, &mut spill)?);
            Ok((entry, is_reached))
        };

        let (mut first, mut at) = (0, directory.index);
        let (mut low, mut high) = (0, trail.known());
        while low < high {
            let middle = low.plus(high)?.div_ceil(2);
            let Some(mark) = trail.get(middle) else { break };
            cursor.seek(mark.at);
            if next(&mut cursor)?.1 {
                (low, first, at) = (middle, mark.item, mark.at);
            } else {
                high = middle.minus(1)?;
            }
        }

        cursor.seek(at);
        for item in first..entries {
            let at = cursor.position();
            trail.pass(Mark { item, at, total: 0 });
            let (entry, is_reached) = next(&mut cursor)?;
            if entry.offset < span.start || entry.offset > directory.len {
                return Err(Error::Corrupt("directory index is out of order"));
            }
            if !is_reached {
                span.end = entry.offset;
                break;
            }
            let offset = directory.listing.offset().wrapping_add(entry.offset) % BLOCK_LEN;
            let table = self.superblock.directory_table;
            span.at = Position::new(table, entry.block.into(), offset as u16)?;
            span.start = entry.offset;
        }
        Ok(span)
    }

    pub(super) fn list_from(
        &self,
        source: &impl Source,
        directory: &Directory,
        checkpoints: &Checkpoints,
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        if position >= directory.len.into() {
            return Ok(());
        }
        let mut span = Span::whole(directory);
        if position != 0 {
            let reached = |offset, _: &[u8]| u64::from(offset) <= position;
            span = self.search_index(source, directory, checkpoints, &reached)?;
            span.end = directory.len;
        }
        self.scan(source, span, None, |entry, name, next| {
            if next <= position {
                return Ok(Flow::Continue);
            }
            sink(&DirEntry {
                name,
                id: entry.id,
                number: entry.number,
                kind: match (entry.type_code, self.superblock.version) {
                    // As in the inode, this is a pipe or a socket.
                    (0, Version::V1) => None,
                    (type_code, _) => Some(records::kind(type_code)?),
                },
                next,
            })
        })
    }

    pub(super) fn find(
        &self,
        source: &impl Source,
        directory: &Directory,
        checkpoints: &Checkpoints,
        wanted: &[u8],
    ) -> Result<Option<u64>> {
        let span = self.search_index(source, directory, checkpoints, &|_, name| name <= wanted)?;
        let mut found = None;
        self.scan(source, span, Some(wanted), |entry, name, _| {
            if records::may_match(name, wanted) && name == wanted {
                found = Some(entry.id);
                return Ok(Flow::Stop);
            }
            Ok(Flow::Continue)
        })?;
        Ok(found)
    }
}
