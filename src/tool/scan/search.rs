// SPDX-License-Identifier: GPL-2.0

//! One pass over a device, and over the devices inside it.

use std::sync::Arc;

use super::disk::{holds_disk, stored_len, Disk};
use super::magic::{self, Magic, LOOKAHEAD};
use super::region::Region;
use super::trial::{variant, Trials};
use super::{headers, partitions, ubi, Findings, Found, Place, Remark, Settings, Step};
use crate::device::Device;
use crate::format::{Error, Foreign, Result, Volume};
use crate::source::HostSource;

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
/// Regions of one device that have not ended yet.
const MAX_REGIONS: usize = 2048;
const MAX_FOUND: usize = 4096;
const MAX_REMARKS: usize = 16;

pub struct Search<'a> {
    settings: &'a Settings<'a>,
    trials: Trials,
    findings: Findings,
    bytes_left: u64,
    containers_left: u32,
    tables_left: u32,
    /// Whether a limit has ended the search.
    stopped: bool,
}

/// A device that is being searched.
struct Level {
    device: Device,
    /// Where the device is, unless it is the file.
    outer: Option<Place>,
    regions: Vec<Region>,
}

impl Level {
    fn new(device: Device, outer: Option<Place>) -> Self {
        Self {
            device,
            outer,
            regions: Vec::new(),
        }
    }

    fn regions_at(&self, offset: u64) -> impl Iterator<Item = &Region> {
        (self.regions.iter()).filter(move |region| region.range.contains(&offset))
    }

    fn place(&self, offset: u64) -> Place {
        let mut place = self.outer.clone().unwrap_or(Place {
            offset,
            ..Place::default()
        });
        place.inner_offset = offset;
        let labels = self.regions_at(offset).map(|region| region.label.clone());
        place.wrappers.extend(labels.take(MAX_DEPTH));
        place
    }

    fn add(&mut self, regions: impl IntoIterator<Item = Region>) {
        let room = MAX_REGIONS - self.regions.len();
        self.regions.extend(regions.into_iter().take(room));
    }

    fn rest(&self, offset: u64) -> Device {
        self.device.clone().skip(offset)
    }
}

fn identify(device: &Device) -> Option<Foreign> {
    Foreign::identify(&HostSource::new(device.clone()))
}

impl<'a> Search<'a> {
    pub fn new(file: &Device, settings: &'a Settings<'a>) -> Self {
        Self {
            settings,
            trials: Trials::new(file, settings.devices, settings.options),
            findings: Findings::default(),
            bytes_left: (file.size().saturating_mul(EXPANSION)).saturating_add(ALLOWANCE),
            containers_left: MAX_CONTAINERS,
            tables_left: MAX_TABLES,
            stopped: false,
        }
    }

    pub fn whole(&mut self, file: &Device) -> Result {
        self.search(Level::new(file.clone(), None))
    }

    pub fn only(&mut self, file: &Device, offset: u64) -> Result {
        (self.try_image(&Level::new(file.clone(), None), offset, None)).map(drop)
    }

    pub fn finish(self) -> Findings {
        self.findings
    }

    fn remark(&mut self, level: &Level, offset: u64, text: impl FnOnce() -> String) {
        if self.findings.remarks.len() < MAX_REMARKS {
            let (place, text) = (level.place(offset), text());
            self.findings.remarks.push(Remark { place, text });
        }
    }

    fn stop(&mut self, level: &Level, offset: u64, reason: &str) {
        self.stopped = true;
        self.findings.remarks.push(Remark {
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
        self.examine_start(&mut level);
        let mut window = Vec::new();
        let mut at = 0;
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
            if let (None, Some(progress)) = (&level.outer, self.settings.progress) {
                progress(at);
            }
        }
        Ok(())
    }

    /// Notes the wrappers that only count at the start of a device.
    fn examine_start(&mut self, level: &mut Level) {
        let whole = match identify(&level.device) {
            Some(Foreign::Mbr) => {
                return level.add(partitions::mbr(&level.device).unwrap_or_default())
            }
            Some(Foreign::AppImage) => "AppImage",
            Some(Foreign::Elf) => "ELF",
            Some(Foreign::Iso) => "ISO 9660",
            Some(Foreign::Tar) => "tar",
            Some(Foreign::Zip) => "zip",
            Some(Foreign::Fat) => "FAT",
            _ => return,
        };
        level.add([Region::new(0, level.device.size(), whole.into())]);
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
        let mut at = start;
        while at < end && !self.stopped {
            let rest = &window[(at - start) as usize..];
            match magic::find(rest) {
                Some((skipped, magic)) if at + (skipped as u64) < end => {
                    at += skipped as u64;
                    let resume = self.examine(level, magic, &rest[skipped..], at)?;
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
        magic: Magic,
        bytes: &[u8],
        at: u64,
    ) -> Result<Option<u64>> {
        let bytes = &bytes[..bytes.len().min(LOOKAHEAD)];
        if let Some((format, lead)) = magic.candidate(bytes) {
            return match at.checked_sub(lead) {
                Some(offset) => self.try_image(level, offset, Some(format)),
                None => Ok(None),
            };
        }
        let (what, regions) = match magic {
            Magic::Ubi => return self.try_ubi(level, bytes, at),
            Magic::Gpt if partitions::is_gpt(bytes) && self.tables_left != 0 => {
                self.tables_left -= 1;
                ("GPT", partitions::gpt(&level.device, bytes, at))
            }
            Magic::Sif if headers::is_sif(bytes) && self.tables_left != 0 => {
                self.tables_left -= 1;
                ("SIF", headers::sif(&level.device, bytes, at))
            }
            Magic::Squashfs => ("AVM", Ok(Vec::from_iter(headers::avm(bytes, at)))),
            Magic::UImage => {
                let Ok((payload, is_compressed)) = headers::uimage(bytes, at) else {
                    return Ok(None);
                };
                if is_compressed {
                    let text = "its payload is compressed; unpack it first, with dumpimage";
                    self.remark(level, at, || format!("{}: {text}", payload.label));
                }
                ("uImage", Ok(vec![payload]))
            }
            _ => return Ok(None),
        };
        let regions = self.tolerate(level, at, what, regions)?;
        level.add(regions.unwrap_or_default());
        Ok(None)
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
        let len = stored_len(&volume, self.trials.source());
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
        let listed = self.findings.found.len();
        let wanted = self.settings.options.format;
        if holds_disk(found.format) && !self.settings.keep_disks && wanted != Some(found.format) {
            self.search_disk(&found, volume)?;
        }
        if self.findings.found.len() == listed && wanted.is_none_or(|it| it == found.format) {
            self.findings.found.push(found);
            if self.findings.found.len() == MAX_FOUND {
                self.stop(level, offset, "4096 images are listed");
            }
        }
        Ok(resume.map(|len| offset + len.min(room)))
    }

    /// Remarks on a failed candidate, unless it is likely to have been a chance match.
    fn refused(&mut self, level: &Level, offset: u64, format: &str, error: Error) {
        if self.findings.remarks.len() >= MAX_REMARKS {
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
        disk.image.source.shrink();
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
            Err(Error::Foreign) => identify(&level.device)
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

    fn try_ubi(&mut self, level: &Level, bytes: &[u8], at: u64) -> Result<Option<u64>> {
        let Ok(first) = ubi::EraseHeader::parse(bytes) else {
            return Ok(None);
        };
        if !self.admit(level, at) {
            return Ok(None);
        }
        let attached = ubi::attach(&level.rest(at), &first);
        let Some(image) = self.tolerate(level, at, "UBI", attached)? else {
            return Ok(None);
        };
        for volume in image.volumes {
            let offset = at + volume.offset;
            let Some(device) = self.tolerate(level, offset, &volume.label, volume.device)? else {
                continue;
            };
            let mut place = level.place(at);
            if level.outer.is_none() {
                place.offset = offset;
            }
            place.wrappers.push(volume.label);
            place.route.push(Step::Volume(device.clone()));
            self.search_inner(device, place)?;
        }
        Ok(Some(at + image.len))
    }
}
