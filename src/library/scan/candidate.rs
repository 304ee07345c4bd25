// SPDX-License-Identifier: GPL-2.0

//! What a search does with the magic of a format.

use std::cell::LazyCell;
use std::sync::Arc;

use super::doubt::Doubt;
use super::file::{holds_disk, FileDevice, Holder};
use super::findings::{Found, Step};
use super::level::Level;
use super::pass::Next;
use super::pieces::{Pieces, MISSING_PIECE};
use super::search::Search;
use super::trial::{variant, Refusal};
use super::wrappers::{name_in, nand, Nand, Region, Sign, WRAPPERS};
use crate::format::disk::Run;
use crate::format::{Error, Flow, Options, Result, Volume};
use crate::source::{Device, HostSource, ReadAt, SKIPPED};

/// How many failed candidates of one device have it tested for spare bytes.
const MAX_PROBES: u32 = 16;

/// A match at a multiple of this is seldom one by chance.
const SECTOR: u64 = 512;

impl Search<'_> {
    pub(super) fn try_image(
        &mut self,
        level: &mut Level,
        offset: u64,
        format: Option<&'static str>,
    ) -> Result<Next> {
        let device = level.rest(offset);
        let volume = match self.trials.open(device.clone(), format) {
            Ok(volume) => volume,
            Err(refusal) => return self.refused(level, offset, format, refusal),
        };
        let len = volume.stored_len(self.trials.source()).ok();
        let len = len.filter(|&len| len != 0);
        if !nand::is_ruled_out(len, &device) {
            if let Next::Done = self.probe_spare(level, offset)? {
                return Ok(Next::Done);
            }
        }
        let room = level.room(offset);
        let size = len.map_or(room, |len| len.min(device.size()));
        let mut found = Found {
            place: level.place(offset..offset + size),
            size,
            format: volume.name,
            variant: variant(&volume),
            label: name_in(&volume.summary.label),
            tool: None,
            is_truncated: len.is_some_and(|len| len > size),
            is_nested: self.is_nested,
            device,
        };
        if found.is_truncated {
            found.variant += ", truncated";
        }
        if self.depends_on_its_end(&found, &volume) {
            found.place = found.place.onto(Step::Volume(found.device.clone()));
        }
        // What an image stores as it is belongs to it. A length that cannot be right hides nothing.
        let next = match len {
            Some(len) if !found.is_truncated => Next::At(offset + len.min(room)),
            Some(len) => self.doubt_inside(level, offset, len, found.format),
            None => Next::Byte,
        };
        let wanted = self.settings.options.format;
        if holds_disk(found.format) && !self.settings.keep_disks && wanted != Some(found.format) {
            self.search_disk(level, found, volume)?;
        } else {
            self.list(found, Some(volume))?;
        }
        Ok(next)
    }

    /// Whether an image in a part of a device would read otherwise with the rest of that behind it.
    /// The module takes an offset, but no length.
    fn depends_on_its_end(&self, found: &Found, volume: &Volume) -> bool {
        found.device.with_rest().is_some_and(|longer| {
            let options = Options {
                format: Some(found.format),
                extra_devices: 0,
                ..self.settings.options
            };
            let other = Volume::open(&HostSource::new(longer), &options);
            found.is_truncated || !other.is_ok_and(|it| it.expected_len() == volume.expected_len())
        })
    }

    /// Searches the device without its spare bytes, if it is a raw NAND dump around `offset`.
    pub(super) fn probe_spare(&mut self, level: &mut Level, offset: u64) -> Result<Next> {
        if self.settings.nand != Nand::Detect || level.reread_by.contains(&nand::NAME) {
            return Ok(Next::Byte);
        }
        // Where images crowd, one sample serves all that lie in it.
        let (count, latest) = level.sampled;
        if count >= 2 * MAX_PROBES && offset.abs_diff(latest) < nand::SAMPLE {
            return Ok(Next::Byte);
        }
        level.sampled = (count.saturating_add(1), offset);
        self.searched
            .spend(nand::SAMPLE.min(level.rest(offset).size()))?;
        let Some(layouts) = nand::detect(&level.device, offset)? else {
            return Ok(Next::Byte);
        };
        let readings = layouts.iter().map(|it| it.reading(&level.device)).collect();
        if let Next::Done = self.reread(level, nand::NAME, readings)? {
            return Ok(Next::Done);
        }
        level.reread_by.push(nand::NAME);
        self.lose(level, offset, || nand::UNKNOWN.into());
        let whole = Region {
            doubt: Some(Doubt::certain(nand::UNKNOWN.into())),
            ..Region::new(0, u64::MAX, "NAND dump".into())
        };
        level.add(offset, [whole]);
        Ok(Next::Byte)
    }

    /// Remarks on a failed candidate, unless it is likely to have been a chance match.
    fn refused(
        &mut self,
        level: &mut Level,
        offset: u64,
        format: Option<&'static str>,
        Refusal {
            cause,
            has_superblock,
        }: Refusal,
    ) -> Result<Next> {
        match cause {
            _ if !cause.is_permanent() => return Err(cause),
            _ if self.trials.is_wasteful() => return Err(self.stop("too many false superblocks")),
            Error::Foreign | Error::OtherFormat(_) => return Ok(Next::Byte),
            _ => {}
        }
        if level.probes < MAX_PROBES {
            level.probes += 1;
            if let Next::Done = self.probe_spare(level, offset)? {
                return Ok(Next::Done);
            }
        }
        let is_unsupported = matches!(cause, Error::Unsupported(_) | Error::Unknown(..));
        for wrapper in WRAPPERS.iter().filter(|_| is_unsupported) {
            if matches!(wrapper.sign, Sign::Refused(own) if Some(own) == format) {
                let range = offset..level.device.size();
                // It knows more of such superblocks, so what it does not take is a chance match.
                if let next @ Next::At(_) = self.unwrap(level, wrapper, &[], range, Some(cause))? {
                    return Ok(next);
                } else if offset != 0 {
                    return Ok(Next::Byte);
                }
            }
        }
        let is_expected =
            offset == 0 || level.regions_at(offset).any(|it| it.range.start == offset);
        // A program that has the magic among its constants gives unknown flags, but no small number.
        let is_telling = matches!(
            cause,
            Error::Unsupported(_) | Error::Options(_) | Error::Unknown(_, 0..=255)
        );
        let is_aligned = offset % SECTOR == 0;
        let has_bad_sum = matches!(cause, Error::Corrupt(what) if what.contains("checksum"));
        let text = || format!("{}: {cause}", format.unwrap_or("image"));
        if has_superblock || is_expected || is_telling || (is_aligned && has_bad_sum) {
            match self.is_in_files && offset == 0 {
                true => self.note(level, offset, text),
                false => self.lose(level, offset, text),
            }
        } else if (is_aligned || has_bad_sum) && !self.is_in_files {
            // One of those alone may still be chance, so it is no failure.
            self.note(level, offset, text);
        }
        let format = format.filter(|_| has_superblock && level.probes < MAX_PROBES);
        let len = format.and_then(|format| self.trials.claimed_len(level.rest(offset), format));
        Ok(match len.zip(format) {
            Some((len, format)) => self.doubt_inside(level, offset, len, format),
            None => Next::Byte,
        })
    }

    /// What is found within an image that cannot be read whole may be a piece of one of its files.
    fn doubt_inside(&self, level: &mut Level, offset: u64, len: u64, format: &str) -> Next {
        let reason = format!("it lies within a damaged {format} image, and may be a file of that");
        let region = Region {
            doubt: Some(Doubt::certain(reason)),
            is_guess: true,
            ..Region::new(
                offset,
                len.min(level.room(offset)),
                format!("damaged {format}"),
            )
        };
        level.add(offset, [region]);
        Next::Byte
    }

    /// Searches the disk of `image`, and lists that itself if the disk holds nothing to read.
    fn search_disk(&mut self, level: &Level, mut image: Found, volume: Volume) -> Result {
        self.admit()?;
        let holder = Holder::new(HostSource::new(image.device.clone()), volume, &self.decoded);
        let disk = FileDevice::disk(&holder)?;
        let mut is_sparse = false;
        let told = disk.runs(0, |_, _: Run| {
            is_sparse = true;
            Ok(Flow::Stop)
        });
        let (mut disks, offset) = (vec![disk], image.place.inner_offset);
        for piece in level.pieces.iter().filter(|_| is_sparse && told.is_ok()) {
            let opened = self.open_piece(piece, image.format, disks[0].size());
            match self.tolerate(level, offset, "another piece", opened)? {
                Some(disk) => disks.push(disk),
                None => return Ok(()),
            }
        }
        let (is_joined, is_lenient) = (disks.len() > 1, self.settings.unverified);
        self.has_used_pieces |= is_joined;
        let pieces = Arc::new(Pieces { disks, is_lenient });
        let device = Device::new(pieces.clone());
        let format = image.format;
        let mut origin = image.place.clone().onto(match is_joined {
            true => Step::Volume(device.clone()),
            false => Step::Disk { offset, format },
        });
        origin.wrappers.push(format!("{format} disk"));
        let mut inner = level.below(device.clone(), origin.clone());
        inner.is_volume = true;
        inner.pieces.clear();

        let mark = self.listing.mark();
        let searched = self.search(inner);
        holder.source.shrink();
        searched?;
        // Each file of an image that is read tells whether it has its bytes. These cannot.
        let skips_its_start = device.first_gap(0..1).is_some();
        let skips_free_space = LazyCell::new(|| pieces.skips_free_space());
        let mut is_missed = skips_its_start && self.listing.since(mark).is_empty();
        for found in self.listing.since_mut(mark) {
            let may_be_a_file = skips_its_start && found.place.names == origin.names;
            let has_gap = !found.is_readable() && found.device.first_gap(0..found.size).is_some();
            if may_be_a_file || (has_gap && !*skips_free_space) {
                found
                    .place
                    .doubts
                    .push(Doubt::certain(MISSING_PIECE.into()));
                is_missed = true;
            }
        }
        if self.listing.since(mark).iter().any(Found::is_readable) {
            return Ok(());
        }
        if is_missed || self.listing.has_remark_since(mark, &SKIPPED.to_string()) {
            image
                .place
                .doubts
                .push(Doubt::certain(MISSING_PIECE.into()));
            origin.doubts.push(Doubt::certain(MISSING_PIECE.into()));
        } else if device.first_gap(0..device.size()).is_some() {
            let text = "what this sparse image skips shows as zeros, which is right unless it has other pieces";
            self.note(level, offset, || text.into());
        }
        if !is_joined {
            return self.list(image, None);
        }
        // No one image has the disk of several pieces.
        if self.listing.since(mark).is_empty() {
            let disk = Found {
                place: origin,
                size: device.size(),
                device,
                format: "disk",
                variant: "a disk with no filesystem that zrofs knows".into(),
                tool: Some("file"),
                ..image
            };
            self.list(disk, None)?;
        }
        Ok(())
    }

    fn open_piece(&self, piece: &Device, format: &'static str, size: u64) -> Result<FileDevice> {
        let source = HostSource::new(piece.clone());
        let options = Options {
            format: Some(format),
            ..Options::default()
        };
        let volume = Volume::open(&source, &options).map_err(|(_, error)| match error {
            Error::Foreign | Error::OtherFormat(_) => Error::Options("it is no sparse image"),
            error => error,
        })?;
        let disk = FileDevice::disk(&Holder::new(source, volume, &self.decoded))?;
        match disk.size() == size {
            true => Ok(disk),
            false => Err(Error::Options("it is of a disk of another size")),
        }
    }
}
