// SPDX-License-Identifier: GPL-2.0

//! What a search does with a wrapper.

use std::ops::Range;

use super::findings::Found;
use super::level::Level;
use super::magic;
use super::pass::{head, Next};
use super::search::Search;
use super::wrappers::{
    nand, starting, Bytes, Cost, Inner, Searcher, Sighting, Sign, Unread, Wrapper,
};
use crate::format::{Error, Result};

/// The search, as a wrapper at `at` sees it.
struct Inside<'s, 'a> {
    search: &'s mut Search<'a>,
    level: &'s Level,
    at: u64,
}

impl Searcher for Inside<'_, '_> {
    fn enter(&mut self, inner: Inner) -> Result {
        let is_decoded = matches!(inner.bytes, Bytes::Made(_));
        let (mark, level) = (self.search.listing.mark(), self.level.inner(self.at, inner));
        // The pass would take a start that is skipped or lost for blank space.
        let start = level.device.read_some(&mut [0], 0);
        self.search.tolerate(&level, 0, "cannot be read", start)?;
        self.search.search(level)?;
        match is_decoded && !self.search.listing.since(mark).is_empty() {
            true => self.search.admit(),
            false => Ok(()),
        }
    }

    fn lose(&mut self, at: u64, text: String) {
        self.search.lose(self.level, at, || text);
    }

    fn note(&mut self, at: u64, text: String) {
        self.search.note(self.level, at, || text);
    }

    fn spend(&mut self, bytes: u64) -> Result {
        self.search.decoded.spend(bytes)
    }

    fn waste(&mut self, bytes: u64) -> Result {
        self.search.trials.add_waste(bytes);
        match self.search.trials.is_wasteful() {
            true => Err(self.search.stop("too many false headers")),
            false => Ok(()),
        }
    }

    fn advance(&mut self, at: u64) -> Result {
        self.search.advance(self.level, at)
    }
}

impl Search<'_> {
    /// Unwraps what only counts at the start of a device or a region.
    pub(super) fn unwrap_start(&mut self, level: &mut Level, region: Range<u64>) -> Result<Next> {
        let head = head(level, region.start)?;
        self.searched.spend(head.len() as u64)?;
        let Some(wrapper) = starting(&head) else {
            return Ok(Next::Byte);
        };
        level.strays.retain(|&stray| stray != region.start);
        match wrapper.cost == Cost::Label && region.start != 0 {
            true => Ok(Next::Byte),
            false => self.unwrap(level, wrapper, &head, region, None),
        }
    }

    /// Notes the regions of a wrapper that lies in `range`, and searches its devices.
    pub(super) fn unwrap(
        &mut self,
        level: &mut Level,
        wrapper: &Wrapper,
        bytes: &[u8],
        range: Range<u64>,
        refusal: Option<Error>,
    ) -> Result<Next> {
        match wrapper.cost {
            Cost::Label | Cost::Header => {}
            Cost::Table if self.tables_left == 0 => return Ok(Next::Byte),
            Cost::Table => self.tables_left -= 1,
            Cost::Container => self.admit()?,
        }
        let at = range.start;
        let sighting = Sighting {
            name: wrapper.name,
            device: &level.device.clone().take(range.end),
            bytes,
            at,
            refusal,
            fills_a_volume: level.is_volume && at == 0,
            has_lost_spare: level.reread_by.contains(&nand::NAME),
            unverified: self.settings.unverified,
            has_magic: magic::holds_any,
        };
        let search = &mut *self;
        let opened = (wrapper.open)(&sighting, &mut Inside { search, level, at });
        let Some(contents) = self.tolerate(level, at, wrapper.name, opened)? else {
            return Ok(Next::Byte);
        };
        level.add(at, contents.regions);
        if let Some(unread) = contents.unread {
            return self.list_unread(level, unread, matches!(wrapper.sign, Sign::Refused(_)));
        }
        match contents.end {
            Some(end) => Ok(Next::At(end)),
            None => self.reread(level, wrapper.name, contents.readings),
        }
    }

    fn list_unread(&mut self, level: &mut Level, unread: Unread, is_probed: bool) -> Result<Next> {
        let start = unread.start;
        if !is_probed {
            if let Next::Done = self.probe_spare(level, start)? {
                return Ok(Next::Done);
            }
        }
        let room = level.room(start);
        let claimed = unread.len.unwrap_or(room);
        // A partition that starts within it shows that it is left over from an earlier use.
        let next = level.next_start().filter(|&next| next > start);
        let size = (claimed.min(room)).min(next.map_or(u64::MAX, |next| next - start));
        let found = Found {
            place: level.place(start..start + size),
            device: level.rest(start),
            size,
            format: unread.format,
            variant: unread.description,
            label: unread.label,
            tool: Some(unread.tool),
            is_truncated: claimed > size,
            is_nested: self.is_nested,
        };
        self.list(found, None)?;
        Ok(match unread.is_opaque {
            true => Next::At(start + size),
            false => Next::Byte,
        })
    }
}
