// SPDX-License-Identifier: GPL-2.0

//! One pass over a device.

use super::findings::Found;
use super::level::Level;
use super::magic::{self, Owner};
use super::search::Search;
use super::wrappers::{nand, starting, swapped, Nand, Reading, HEAD_LEN};
use crate::format::{Error, Result, Signature};
use crate::source::Device;
use crate::sparse::is_blank;

const LOOKAHEAD: usize = Signature::LOOKAHEAD;

/// Bytes searched at a time: few enough to stay in the CPU's cache after they are read.
const WINDOW: usize = 256 << 10;

/// Devices within each other.
const MAX_DEPTH: usize = 8;

/// What beginning on a device counts as, in bytes.
const DEVICE_COST: u64 = 16 << 10;

/// Where the pass goes on after something that it has examined.
pub(super) enum Next {
    /// Right there.
    Byte,
    /// At this offset, as nothing before that is left to find.
    At(u64),
    /// Nowhere: the device has been searched in another reading.
    Done,
}

impl Search<'_> {
    /// Searches all of `file`, or `only` the image at that offset.
    pub fn run(&mut self, file: &Device, only: Option<u64>) -> Result {
        let mut level = Level::of_file(file.clone());
        level.pieces = self.settings.pieces.to_vec();
        self.within_limits(|search| match only {
            Some(offset) => search.try_image(&mut level, offset, None).map(drop),
            None => search.search(level),
        })?;
        self.listing.sort();
        Ok(())
    }

    pub(super) fn search(&mut self, mut level: Level) -> Result {
        if level.depth > MAX_DEPTH {
            let text = "limit exceeded: wrappers more than 8 deep";
            (self.listing).remark(true, || (level.place(0..0), text.into()));
            return Ok(());
        }
        self.searched.spend(DEVICE_COST)?;
        level.mark = self.listing.mark();
        if let Nand::Layout(layout) = &self.settings.nand {
            let is_packed = starting(&head(&level, 0)?).is_some_and(|it| it.is_packed());
            if !is_packed && !self.is_in_files && !level.reread_by.contains(&nand::NAME) {
                level.reread_by.push(nand::NAME);
                return self.search(level.reread(layout.reading(&level.device)));
            }
        }
        if let Next::Done = self.pass(&mut level)? {
            return Ok(());
        }
        self.open_strays(&mut level)?;
        if self.listing.since(level.mark).is_empty() && !self.is_in_files && !level.is_volume {
            let readings = swapped::readings(&level.device);
            self.reread(&mut level, swapped::NAME, readings)?;
        }
        Ok(())
    }

    fn pass(&mut self, level: &mut Level) -> Result<Next> {
        let (size, mut at, mut window) = (level.device.size(), 0, Vec::new());
        while at < size {
            at = level.device.next_data(at);
            window.resize((size - at).min((WINDOW + LOOKAHEAD) as u64) as usize, 0);
            self.searched.spend(window.len() as u64)?;
            match level.device.skim(&mut window, at)? {
                // An image that needs what is cut off gets a remark of its own.
                None | Some((_, Error::Truncated)) => {}
                Some((at, error)) => self.lose(level, at, || format!("cannot be read: {error}")),
            }
            at = match self.search_window(level, &window, at)? {
                Next::At(next) => next,
                _ => return Ok(Next::Done),
            };
            // An image may start a little before its magic.
            level.forget(at.saturating_sub(WINDOW as u64));
            self.advance(level, at)?;
        }
        Ok(Next::Byte)
    }

    /// Examines each magic and each start of a region in the window at `start`.
    fn search_window(&mut self, level: &mut Level, window: &[u8], start: u64) -> Result<Next> {
        let end = start + window.len().min(WINDOW) as u64;
        let mut at = if is_blank(window) { end } else { start };
        let mut sighting = None;
        loop {
            // Many regions may start before the same magic.
            if at < end && sighting.is_none_or(|(seen, _)| seen < at) {
                let found = magic::find(&window[(at - start) as usize..]);
                sighting = Some(found.map_or((end, &[][..]), |(far, its)| (at + far as u64, its)));
            }
            let seen = sighting.filter(|&(seen, _)| (at..end).contains(&seen));
            let next = match (level.take_start(seen.map_or(end, |it| it.0)), seen) {
                (Some(region), _) => self.unwrap_start(level, region)?,
                (None, Some((seen, owners))) => {
                    at = seen + 1;
                    self.examine(level, owners, &window[(seen - start) as usize..], seen)?
                }
                (None, None) => return Ok(Next::At(at.max(end))),
            };
            match next {
                Next::Byte => {}
                Next::At(next) => {
                    at = at.max(next);
                    level.pass(next);
                }
                Next::Done => return Ok(Next::Done),
            }
        }
    }

    /// Examines the magic at `at`.
    fn examine(
        &mut self,
        level: &mut Level,
        owners: &[Owner],
        bytes: &[u8],
        at: u64,
    ) -> Result<Next> {
        let bytes = &bytes[..bytes.len().min(LOOKAHEAD)];
        for &owner in owners {
            match owner {
                Owner::Format(format, signature) => {
                    if let Some(offset) = (signature.lead)(bytes).and_then(|it| at.checked_sub(it))
                    {
                        return match self.open_stray_around(level, at)? {
                            Some(end) => Ok(Next::At(end)),
                            None => self.try_image(level, offset, Some(format)),
                        };
                    }
                }
                Owner::Wrapper(wrapper) if wrapper.is_marked(bytes) => {
                    return match self.open_stray_around(level, at)? {
                        Some(end) => Ok(Next::At(end)),
                        None => self.unwrap(level, wrapper, bytes, at..level.device.size(), None),
                    };
                }
                Owner::Stray(lead) if at > lead && !self.is_in_files => level.note_stray(at - lead),
                Owner::Wrapper(_) | Owner::Stray(_) => {}
            }
        }
        Ok(Next::Byte)
    }

    /// Searches the device in each of `readings`, and keeps the first that holds an image in place
    /// of what has been found on it. One wrapper is heard only once.
    pub(super) fn reread(
        &mut self,
        level: &mut Level,
        wrapper: &'static str,
        readings: Vec<Reading>,
    ) -> Result<Next> {
        if readings.is_empty() || level.reread_by.contains(&wrapper) || level.depth == MAX_DEPTH {
            return Ok(Next::Byte);
        }
        level.reread_by.push(wrapper);
        let set_aside = self.listing.split_off(level.mark);
        for reading in readings {
            self.search(level.reread(reading))?;
            // In the wrong order of bytes, an image that is only recognised may turn up a little off.
            let counts = |it: &Found| it.is_readable() || it.place.inner_offset % 4 == 0;
            if self.listing.since(level.mark).iter().any(counts) {
                return Ok(Next::Done);
            }
            self.listing.split_off(level.mark);
        }
        self.listing.append(set_aside);
        Ok(Next::Byte)
    }
}

/// The bytes by which a wrapper that starts at `at` is known.
pub(super) fn head(level: &Level, at: u64) -> Result<Vec<u8>> {
    let mut head = vec![0; level.rest(at).size().min(HEAD_LEN as u64) as usize];
    level.device.skim(&mut head, at)?;
    Ok(head)
}
