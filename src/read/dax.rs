// SPDX-License-Identifier: GPL-2.0

//! Finding the pages of a file that lie whole on a DAX device.

use core::ops::Range;

use super::decode::Image;
use super::plan::tuning::{MAX_DAX_CACHED, MAX_DAX_EXTENTS};
use crate::format::{Data, Extent, Flow, Inode, Result, Volume};
use crate::sys::dax::DaxExtent;
use crate::sys::PAGE;

/// The pages of `extent` from file position `start` on, if they need no page cache.
fn pages_of<'a>(image: &'a Image, extent: &Extent, start: u64, size: u64) -> Option<DaxExtent<'a>> {
    let end = match extent.end() {
        end if end == size => end,
        end => end - end % PAGE,
    };
    let len = end.checked_sub(start).filter(|&len| len != 0)?;
    let place = match extent.data {
        Data::Hole => None,
        Data::Plain(at) => Some(image.dax(at.advance(start - extent.offset).ok()?, len)?),
        _ => return None,
    };
    Some(DaxExtent { len, place })
}

/// The longest run at the start of `bytes`, which is that of a page, that needs no page cache.
pub(crate) fn extent<'a>(
    image: &'a Image,
    volume: &Volume,
    inode: &Inode,
    bytes: Range<u64>,
) -> Result<Option<DaxExtent<'a>>> {
    let mut run: Option<DaxExtent<'a>> = None;
    let mapped = volume.map(
        &image.content(),
        inode,
        bytes.start,
        &mut |next: &Extent| {
            let start = bytes.start + run.as_ref().map_or(0, |run| run.len);
            let Some(more) = pages_of(image, next, start, inode.attributes.size) else {
                return Ok(Flow::Stop);
            };
            let end = start + more.len;
            match &mut run {
                None => run = Some(more),
                Some(run) if run.is_followed_by(&more) => run.len += more.len,
                Some(_) => return Ok(Flow::Stop),
            }
            Ok(match end == next.end() && end < bytes.end {
                true => Flow::Continue,
                false => Flow::Stop,
            })
        },
    );
    // Damage after the run is for the next one to report.
    match run {
        None => mapped.map(|()| None),
        run => Ok(run),
    }
}

/// Whether a file is better off with DAX: some of it is on the device, and little is not.
pub(crate) fn suits(image: &Image, volume: &Volume, inode: &Inode) -> Result<bool> {
    if inode.attributes.compressed && !volume.summary.executes_in_place {
        return Ok(false);
    }
    let size = inode.attributes.size;
    let (mut direct, mut has_data, mut seen) = (0, false, 0);
    volume.map(&image.content(), inode, 0, &mut |extent: &Extent| {
        if let Some(pages) = pages_of(image, extent, extent.offset.next_multiple_of(PAGE), size) {
            direct += pages.len;
            has_data |= pages.place.is_some();
        }
        seen += 1;
        Ok(match seen < MAX_DAX_EXTENTS {
            true => Flow::Continue,
            false => Flow::Stop,
        })
    })?;
    Ok(has_data && size - direct <= MAX_DAX_CACHED)
}
