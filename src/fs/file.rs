// SPDX-License-Identifier: GPL-2.0

//! A file's content, holes and extents.

use core::ops::Range;

use kernel::prelude::*;

use super::report::Report;
use super::Inode;
use crate::format::{self, Data, Extent, Flow};
use crate::read::{dax, File};
use crate::sys::dax::DaxExtent;
use crate::sys::folio::Unfilled;
use crate::sys::vfs::{ExtentMap, Placement, Readahead, Seek};
use crate::sys::{errno, task};

pub(super) fn file(inode: &Inode) -> File<'_> {
    File {
        volume: &inode.superblock().volume,
        inode: &inode.disk,
        mapping: inode.mapping(),
        is_random: false,
    }
}

/// Programs know a bad block by EIO.
fn as_read_error(error: Error) -> Error {
    match error == errno::corrupted() {
        true => EIO,
        false => error,
    }
}

pub(super) fn read_page(inode: &Inode, page: Unfilled) -> Result {
    let read = inode.superblock().engine.read_page(&file(inode), page);
    read.report(inode).map_err(as_read_error)
}

pub(super) fn dax_extent(inode: &Inode, bytes: Range<u64>) -> Result<Option<DaxExtent<'_>>> {
    let mount = inode.superblock();
    let extent = dax::extent(mount.image(), &mount.volume, &inode.disk, bytes);
    extent.report(inode).map_err(as_read_error)
}

pub(super) fn readahead(inode: &Inode, window: &mut Readahead<'_>) {
    let file = File {
        is_random: window.is_advised_random(),
        ..file(inode)
    };
    // Whoever wants a folio that has failed reads it again, and is told why.
    let _ = inode.superblock().engine.readahead(&file, window);
}

#[inline]
pub(super) fn help_readahead(inode: &Inode, bytes: Range<u64>, latest: (u64, u64)) -> bool {
    inode.superblock().engine.help(&file(inode), bytes, latest)
}

/// Calls `visit` with each extent from `offset` on, until it returns false.
fn walk(inode: &Inode, offset: u64, mut visit: impl FnMut(&Extent) -> bool) -> Result {
    let mount = inode.superblock();
    let mut sink = |extent: &Extent| -> format::Result<Flow> {
        task::pause()?;
        Ok(if visit(extent) {
            Flow::Continue
        } else {
            Flow::Stop
        })
    };
    mount
        .volume
        .map(&mount.image().content(), &inode.disk, offset, &mut sink)
        .report(inode)
}

pub(super) fn seek(inode: &Inode, offset: u64, wanted: Seek) -> Result<Option<u64>> {
    let mut found = None;
    walk(inode, offset, |extent| {
        if matches!(extent.data, Data::Hole) == (wanted == Seek::Hole) {
            found = Some(extent.offset.max(offset));
        }
        found.is_none()
    })?;
    // The end of a file counts as a hole.
    Ok(found.or((wanted == Seek::Hole).then_some(inode.disk.attributes.size)))
}

pub(super) fn extents(inode: &Inode, map: &mut ExtentMap) -> Result {
    let origin = inode.superblock().options.offset;
    let physical = |at: format::Location| match at.device {
        0 => at.offset.saturating_add(origin),
        _ => at.offset,
    };
    // An extent is held back until it is known whether any data follows it.
    let mut held = None;
    let mut room = Ok(true);
    walk(inode, map.range.start, |extent| {
        let place = match &extent.data {
            Data::Hole => return true,
            Data::Plain(at) => Placement::Plain(physical(*at)),
            Data::Inline(at) => Placement::Inline(physical(*at)),
            Data::Encoded { unit, .. } if unit.is_nested() => Placement::Inline(0),
            Data::Encoded { unit, .. } => Placement::Encoded {
                start: physical(unit.start),
                shared: unit.shared,
            },
        };
        if let Some((bytes, place)) = held.take() {
            room = map.push(bytes, place, false);
        }
        if room == Ok(true) && extent.offset < map.range.end {
            held = Some((extent.offset..extent.end(), place));
        }
        held.is_some()
    })?;
    held.map_or(room, |(bytes, place)| map.push(bytes, place, true))
        .map(drop)
}
