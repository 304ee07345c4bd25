// SPDX-License-Identifier: GPL-2.0

//! One pass over a device, and over the devices inside it.

use std::sync::Arc;

use super::disk::{holds_disk, Disk};
use super::findings::{Found, Place, Remark, Step};
use super::level::Level;
use super::magic::{self, Owner};
use super::trial::{variant, Trials};
use super::wrappers::{Cost, Sighting, Sign, Wrapper, WRAPPERS};
use crate::format::{Error, Flow, Foreign, Options, Result, Signature, Volume};
use crate::source::Device;
use crate::sparse::is_blank;

const LOOKAHEAD: usize = Signature::LOOKAHEAD;

/// Bytes searched at a time: few enough to stay in the CPU's cache after they are read.
const WINDOW: usize = 256 << 10;
/// A window that cannot be read is tried again in pieces of this size.
const SALVAGE: usize = 16 << 10;

/// How many bytes are searched in all, for each byte of the file and beyond that. zlib can shrink
/// a disk to a thousandth.
const EXPANSION: u64 = 1024;
const ALLOWANCE: u64 = 256 << 20;

/// Disks and volumes within each other.
const MAX_DEPTH: usize = 4;
/// Disks and UBI images, in the whole file.
const MAX_CONTAINERS: u32 = 256;
/// GPTs and SIF tables that are read. They only give names, so the search goes on without more.
const MAX_TABLES: u32 = 256;
const MAX_FOUND: usize = 4096;
const MAX_REMARKS: usize = 16;

/// How to scan.
#[derive(Default)]
pub struct Settings<'a> {
    /// What candidates are opened with. Only images of its `format` are listed, if it has one.
    pub options: Options,
    /// The extra devices that candidates are opened with.
    pub devices: &'a [Device],
    /// Lists a disk format's image itself, and not what is on its disk.
    pub keep_disks: bool,
    /// Is told, now and then, how much of the file is done. It may end the search there.
    pub progress: Option<&'a dyn Fn(u64) -> Flow>,
}

/// An image that has been found.
pub struct Candidate {
    pub found: Found,
    /// Set for the first image that the caller means, so that it need not be opened again.
    pub volume: Option<Volume>,
}

/// Takes an image's number in the listing, from 1, and its place.
type IsMeant<'a> = &'a dyn Fn(usize, &Place) -> bool;

pub struct Search<'a> {
    settings: &'a Settings<'a>,
    /// `None` once an image has been meant.
    is_meant: Option<IsMeant<'a>>,
    trials: Trials,
    candidates: Vec<Candidate>,
    remarks: Vec<Remark>,
    /// How much of the file has been searched.
    done: u64,
    bytes_left: u64,
    containers_left: u32,
    tables_left: u32,
    /// Whether a limit or the caller has ended the search.
    stopped: bool,
}

impl<'a> Search<'a> {
    /// Searches all of `file`, or `only` the image at that offset.
    pub fn run(
        file: &Device,
        only: Option<u64>,
        settings: &'a Settings<'a>,
        is_meant: IsMeant<'a>,
    ) -> Result<(Vec<Candidate>, Vec<Remark>)> {
        let mut search = Self {
            settings,
            is_meant: Some(is_meant),
            trials: Trials::new(file, settings.devices, settings.options),
            candidates: Vec::new(),
            remarks: Vec::new(),
            done: 0,
            bytes_left: (file.size().saturating_mul(EXPANSION)).saturating_add(ALLOWANCE),
            containers_left: MAX_CONTAINERS,
            tables_left: MAX_TABLES,
            stopped: false,
        };
        let level = Level::new(file.clone(), None);
        match only {
            Some(offset) => drop(search.try_image(&level, offset, None)?),
            None => search.search(level)?,
        }
        Ok((search.candidates, search.remarks))
    }

    fn remark(&mut self, level: &Level, offset: u64, text: impl FnOnce() -> String) {
        if self.remarks.len() < MAX_REMARKS {
            let (place, text) = (level.place(offset), text());
            self.remarks.push(Remark { place, text });
        }
    }

    fn stop(&mut self, level: &Level, offset: u64, reason: &str) {
        self.stopped = true;
        self.remarks.push(Remark {
            place: level.place(offset),
            text: format!("the search ends here: {reason}"),
        });
    }

    /// Turns what is wrong with a wrapper into a remark.
    fn tolerate<T>(
        &mut self,
        level: &Level,
        at: u64,
        what: &str,
        result: Result<T>,
    ) -> Result<Option<T>> {
        match result {
            Ok(value) => return Ok(Some(value)),
            Err(Error::Foreign) => {}
            Err(error) if error.is_permanent() => {
                self.remark(level, at, || format!("{what}: {error}"));
            }
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    /// Counts one more container, or ends the search.
    fn admit(&mut self, level: &Level, at: u64) -> bool {
        if self.containers_left == 0 {
            self.stop(level, at, "more than 256 disks and UBI images");
            return false;
        }
        self.containers_left -= 1;
        true
    }

    fn search(&mut self, mut level: Level) -> Result {
        let size = level.device.size();
        let mut at = self.examine_start(&mut level)?.unwrap_or(0);
        let mut window = Vec::new();
        while at < size && !self.stopped {
            at = level.device.next_data(at);
            window.resize((size - at).min((WINDOW + LOOKAHEAD) as u64) as usize, 0);
            let Some(left) = self.bytes_left.checked_sub(window.len() as u64) else {
                self.stop(
                    &level,
                    at,
                    "the disks hold over 1024 times as much as the file",
                );
                break;
            };
            self.bytes_left = left;
            self.read(&level, &mut window, at)?;
            at = self.search_window(&mut level, &window, at)?;
            // An image may start a little before its magic.
            let passed = at.saturating_sub(WINDOW as u64);
            level.regions.retain(|region| region.range.end > passed);
            if level.outer.is_none() {
                self.done = at;
            }
            self.stopped |= (self.settings.progress).is_some_and(|it| it(self.done) == Flow::Stop);
        }
        Ok(())
    }

    /// Unwraps what only counts at the start of a device.
    fn examine_start(&mut self, level: &mut Level) -> Result<Option<u64>> {
        let kind = self.trials.identify(level.device.clone());
        let is_it = |it: &&Wrapper| matches!(it.sign, Sign::Start(own) if Some(own) == kind);
        match WRAPPERS.iter().find(is_it) {
            Some(wrapper) => self.unwrap(level, wrapper, &[], 0),
            None => Ok(None),
        }
    }

    /// Reads a window, with zeros for what is damaged.
    fn read(&mut self, level: &Level, window: &mut [u8], at: u64) -> Result {
        let read = level.device.read_at(window, at);
        if self.tolerate(level, at, "cannot be read", read)?.is_none() {
            for (at, piece) in (at..).step_by(SALVAGE).zip(window.chunks_mut(SALVAGE)) {
                if level.device.read_at(piece, at).is_err() {
                    piece.fill(0);
                }
            }
        }
        Ok(())
    }

    /// Examines each magic of the window at `start`, and says where the next window starts.
    fn search_window(&mut self, level: &mut Level, window: &[u8], start: u64) -> Result<u64> {
        let end = start + window.len().min(WINDOW) as u64;
        if is_blank(window) {
            return Ok(end);
        }
        let mut at = start;
        while at < end && !self.stopped {
            let rest = &window[(at - start) as usize..];
            match magic::find(rest) {
                Some((skipped, owners)) if at + (skipped as u64) < end => {
                    at += skipped as u64;
                    let resume = self.examine(level, owners, &rest[skipped..], at)?;
                    at = resume.unwrap_or(0).max(at + 1);
                }
                _ => return Ok(end),
            }
        }
        Ok(at)
    }

    /// Examines the magic at `at`, and says where what it belongs to ends, if that is searched.
    fn examine(
        &mut self,
        level: &mut Level,
        owners: &[Owner],
        bytes: &[u8],
        at: u64,
    ) -> Result<Option<u64>> {
        let bytes = &bytes[..bytes.len().min(LOOKAHEAD)];
        for &owner in owners {
            match owner {
                Owner::Format(format, signature) => {
                    if let Some(offset) = (signature.lead)(bytes).and_then(|it| at.checked_sub(it))
                    {
                        return self.try_image(level, offset, Some(format));
                    }
                }
                Owner::Wrapper(wrapper) if wrapper.starts(bytes) => {
                    return self.unwrap(level, wrapper, bytes, at);
                }
                Owner::Wrapper(_) => {}
            }
        }
        Ok(None)
    }

    /// Notes a wrapper's regions and searches its devices. It says where the wrapper ends, if that
    /// leaves nothing of it to search.
    fn unwrap(
        &mut self,
        level: &mut Level,
        wrapper: &Wrapper,
        bytes: &[u8],
        at: u64,
    ) -> Result<Option<u64>> {
        match wrapper.cost {
            Cost::Header => {}
            Cost::Table if self.tables_left == 0 => return Ok(None),
            Cost::Table => self.tables_left -= 1,
            Cost::Container if self.admit(level, at) => {}
            Cost::Container => return Ok(None),
        }
        let opened = (wrapper.open)(&Sighting {
            name: wrapper.name,
            device: &level.device,
            bytes,
            at,
            has_magic: |bytes| magic::find(bytes).is_some(),
        });
        let Some(contents) = self.tolerate(level, at, wrapper.name, opened)? else {
            return Ok(None);
        };
        if let Some(text) = contents.remark {
            self.remark(level, at, || text);
        }
        level.add(contents.regions);
        for inner in contents.devices {
            let Some(device) = self.tolerate(level, inner.offset, &inner.label, inner.device)?
            else {
                continue;
            };
            let mut place = level.place(at);
            if level.outer.is_none() {
                place.offset = inner.offset;
            }
            place.wrappers.push(inner.label);
            place.route.push(Step::Volume(device.clone()));
            self.search_inner(device, place)?;
        }
        Ok(contents.end)
    }

    fn try_image(
        &mut self,
        level: &Level,
        offset: u64,
        format: Option<&'static str>,
    ) -> Result<Option<u64>> {
        let device = level.rest(offset);
        let volume = match self.trials.open(device.clone(), format) {
            Ok(volume) => volume,
            Err(error) if error.is_permanent() => {
                self.refused(level, offset, format.unwrap_or("image"), error);
                return Ok(None);
            }
            Err(error) => return Err(error),
        };
        if holds_disk(volume.name) && !self.admit(level, offset) {
            return Ok(None);
        }
        let region_ends = level.regions_at(offset).map(|region| region.range.end);
        // AVM's region is only a start.
        let room = region_ends.filter(|&end| end > offset + 1).min();
        let room = room.map_or(device.size(), |end| device.size().min(end - offset));
        let len = volume
            .stored_len(self.trials.source())
            .ok()
            .filter(|&len| len != 0);
        let mut found = Found {
            place: level.place(offset),
            size: len.map_or(room, |len| len.min(device.size())),
            format: volume.name,
            variant: variant(&volume),
            device,
        };
        // What an image stores as it is belongs to it. A length that cannot be right hides nothing.
        let resume = len.filter(|&len| len <= found.device.size());
        if len.is_some() && resume.is_none() {
            found.variant += ", truncated";
        }
        let (listed, wanted) = (self.candidates.len(), self.settings.options.format);
        let enters =
            holds_disk(found.format) && !self.settings.keep_disks && wanted != Some(found.format);
        let mut volume = Some(volume);
        if let Some(volume) = volume.take_if(|_| enters) {
            self.search_disk(&found, volume)?;
        }
        if self.candidates.len() == listed && wanted.is_none_or(|it| it == found.format) {
            let is_meant = self.is_meant.take_if(|it| it(listed + 1, &found.place));
            let volume = is_meant.and(volume);
            self.candidates.push(Candidate { found, volume });
            if self.candidates.len() == MAX_FOUND {
                self.stop(level, offset, "4096 images are listed");
            }
        }
        Ok(resume.map(|len| offset + len.min(room)))
    }

    /// Remarks on a failed candidate, unless it is likely to have been a chance match.
    fn refused(&mut self, level: &Level, offset: u64, format: &str, error: Error) {
        if self.remarks.len() >= MAX_REMARKS {
            return;
        }
        let is_expected = (offset == 0 && level.outer.is_some())
            || (level.regions_at(offset)).any(|region| region.range.start == offset);
        let is_telling = match error {
            Error::Foreign | Error::OtherFormat(_) => false,
            Error::Unsupported(_) | Error::Options(_) | Error::CutShort { .. } => true,
            _ => is_expected || offset == 0,
        };
        if is_telling {
            self.remark(level, offset, || format!("{format}: {error}"));
        }
    }

    fn search_disk(&mut self, image: &Found, volume: Volume) -> Result {
        let disk = Arc::new(Disk::new(image.device.clone(), volume)?);
        let mut place = image.place.clone();
        place.wrappers.push(format!("{} disk", image.format));
        place.route.push(Step::Disk {
            offset: image.place.inner_offset,
            format: image.format,
        });
        let searched = self.search_inner(Device::new(disk.clone()), place);
        disk.source.shrink();
        searched
    }

    /// Searches a disk or a volume, unless it is one filesystem that we cannot read: what the
    /// search would find in that are pieces of its files.
    fn search_inner(&mut self, device: Device, place: Place) -> Result {
        let depth = place.route.len();
        let level = Level::new(device, Some(place));
        let obstacle = match self.trials.open(level.device.clone(), None) {
            _ if depth > MAX_DEPTH => Some("limit exceeded: wrappers more than 4 deep".into()),
            Err(error @ Error::Unsupported(_)) => Some(error.to_string()),
            Err(Error::Foreign) => (self.trials.identify(level.device.clone()))
                .filter(|it| matches!(it, Foreign::Iso | Foreign::Fat | Foreign::Ubifs))
                .map(|it| format!("{}, which zrofs does not read", it.name())),
            _ => None,
        };
        let Some(obstacle) = obstacle else {
            return self.search(level);
        };
        self.remark(&level, 0, || obstacle);
        Ok(())
    }
}
