// SPDX-License-Identifier: GPL-2.0

//! Finds the image that a file holds, and opens it.

use std::cell::Cell;
use std::io::ErrorKind::{
    NotFound, PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull,
};
use std::path::PathBuf;

use super::choice::{choose, Choice};
use super::options::{Disks, OpenOptions};
use super::reader::ImageReader;
use crate::escaped::Escaped;
use crate::failure::{ensure, Error, ErrorKind, Locate, Result};
use crate::format::{self, Flow, Foreign, Options, Volume};
use crate::observer::{go_on, Notice, Progress, Task};
use crate::scan::{
    holds_disk, may_mislead, Found, Listing, Nand, Place, Search, Settings, MISSING_PIECE,
};
use crate::source::{temporary_directory, Device, HostSource, ObjectStore};

/// A damaged image in a file up to this size may be a dump of flash that needs another reading.
const LARGEST_DUMP: u64 = 256 << 20;

/// A file, and those that come with it.
pub(crate) struct Input<'a> {
    wish: &'a OpenOptions<'a>,
    pub file: Device,
    devices: Vec<Device>,
    pieces: Vec<Device>,
    options: Options,
}

/// What [`Volume::open`] gives.
type Attempt = Result<Volume, (Option<&'static str>, format::Error)>;

/// An image of a listing, and its volume if that is open.
type Candidate = (Found, Option<Volume>);

impl<'a> Input<'a> {
    pub fn new(wish: &'a OpenOptions<'a>, file: Device) -> Result<Self> {
        let open = |paths: &[PathBuf]| -> Result<Vec<Device>> {
            paths
                .iter()
                .map(|path| Device::open(path).at(path))
                .collect()
        };
        Ok(Self {
            wish,
            file,
            devices: open(&wish.devices)?,
            pieces: open(&wish.pieces)?,
            options: Options {
                format: wish.format,
                block_size: wish.block_size,
                extra_devices: u16::try_from(wish.devices.len()).unwrap_or(u16::MAX),
            },
        })
    }

    pub fn open(&self) -> Result<ImageReader> {
        let wish = self.wish;
        let is_chosen = wish.number.is_some() || wish.name.is_some();
        if is_chosen || !self.pieces.is_empty() || matches!(wish.nand, Nand::Layout(_)) {
            return self.open_chosen(self.find(Choice::Readable)?);
        }
        let offset = wish.offset.unwrap_or(0);
        let source = self.source(self.file.clone().skip(offset))?;
        let attempt = Volume::open(&source, &self.options);
        match self.look_inside(&source, offset, &attempt)? {
            Some(candidate) => self.open_chosen(candidate),
            None => self.finish(source, attempt, Place::in_file(offset)),
        }
    }

    pub fn scan(&self) -> Result<Vec<Found>> {
        let listing = self.search(None, self.wish.all)?;
        self.tell_remarks(&listing);
        self.tell_kind(&listing);
        Ok(listing.found)
    }

    pub fn choose_any(&self) -> Result<Found> {
        let (found, _) = self.find(Choice::Any)?;
        self.wish.observer.notice(Notice::Chosen(&found));
        self.verify(&found)?;
        self.verify_pieces(&found)?;
        Ok(found)
    }

    /// Fails if the file is a sparse image that lacks a piece.
    pub fn verify_disk(&self) -> Result {
        for found in self.search(Some(0), false)?.found {
            for doubt in &found.place.doubts {
                if let Some(reason) = doubt.reason()?.filter(|it| it == MISSING_PIECE) {
                    return Err(ErrorKind::Unverified(reason).into());
                }
            }
            self.verify_pieces(&found)?;
        }
        Ok(())
    }

    /// Fails if a filesystem that is taken whole needs bytes that its sparse image skips.
    pub fn verify_pieces(&self, found: &Found) -> Result {
        if found.is_readable() && found.device.first_gap(0..found.size).is_some() {
            let image = self.open_found(found.clone(), None)?;
            ensure!(
                !image.needs_skipped_bytes(self.wish.observer)?,
                ErrorKind::Unverified(MISSING_PIECE.into())
            );
        }
        Ok(())
    }

    fn source(&self, image: Device) -> Result<HostSource> {
        let mut source = HostSource::with_devices(image, &self.devices);
        if let Some(size) = self.wish.chunk_size {
            source.set_chunk_size(size);
        }
        if let Some(path) = &self.wish.objects {
            source.objects = Some(ObjectStore::new(path).at(path)?);
        }
        Ok(source)
    }

    fn finish(&self, mut source: HostSource, opened: Attempt, place: Place) -> Result<ImageReader> {
        let volume = opened.map_err(|(format, cause)| ErrorKind::Unopened { format, cause })?;
        if self.wish.prefer_liblzma {
            source.prefer_liblzma();
        }
        Ok(ImageReader::new(source, volume, place))
    }

    fn open_chosen(&self, (found, volume): Candidate) -> Result<ImageReader> {
        let enters = self.wish.disks == Disks::Enter && self.wish.format.is_none();
        self.verify(&found)?;
        self.wish
            .observer
            .notice(match enters && holds_disk(found.format) {
                true => Notice::BareDisk,
                false => Notice::Chosen(&found),
            });
        self.open_found(found, volume)
    }

    /// Opens an image that a search has found, and that has been verified.
    pub fn open_found(&self, found: Found, volume: Option<Volume>) -> Result<ImageReader> {
        let source = self.source(found.device)?;
        let opened = volume.map_or_else(|| Volume::open(&source, &self.options), Ok);
        self.finish(source, opened, found.place)
    }

    /// Fails if the wrappers of an image doubt it, unless the user has said not to mind.
    pub fn verify(&self, found: &Found) -> Result {
        for doubt in &found.place.doubts {
            if let Some(reason) = doubt.reason()? {
                ensure!(self.wish.unverified, ErrorKind::Unverified(reason));
                self.wish.observer.notice(Notice::Unverified(&reason));
            }
        }
        Ok(())
    }

    /// The image of the whole file that the options mean.
    fn find(&self, choice: Choice) -> Result<Candidate> {
        let mut listing = self.search(None, false)?;
        let mut chosen = choose(&listing.found, self.wish, choice);
        let may_be_nested = |it: &Error| {
            matches!(
                it.kind(),
                ErrorKind::NoSuchImage { .. } | ErrorKind::NoSuchName(..)
            )
        };
        if chosen.as_ref().is_err_and(may_be_nested) {
            listing = self.search(None, true)?;
            chosen = choose(&listing.found, self.wish, choice);
        }
        match choice {
            Choice::Readable => self.tell(&listing),
            Choice::Any => self.tell_remarks(&listing),
        }
        let cause = format::Error::Foreign;
        let index = chosen?.ok_or(ErrorKind::Unopened {
            format: None,
            cause,
        })?;
        Ok(take(listing, index))
    }

    /// The image that is meant, unless that is what the attempt at `offset` has met.
    fn look_inside(
        &self,
        source: &HostSource,
        offset: u64,
        attempt: &Attempt,
    ) -> Result<Option<Candidate>> {
        let enters = self.wish.disks == Disks::Enter && self.wish.format.is_none();
        let misleads = |len| may_mislead(&self.file, offset, len, &self.wish.nand);
        let (listing, is_own) = match *attempt {
            Ok(ref volume) if misleads(Some(volume.expected_len()).filter(|&it| it != 0))? => {
                (self.search(None, false)?, true)
            }
            Ok(ref volume) if enters && holds_disk(volume.name) => {
                (self.search(Some(offset), false)?, false)
            }
            Err((_, format::Error::OtherFormat(name))) if holds_disk(name) => {
                (self.search(Some(offset), false)?, false)
            }
            Err((_, cause))
                if cause == format::Error::Foreign || Foreign::behind(source, cause).is_some() =>
            {
                (self.search(None, false)?, false)
            }
            // A damaged image must be called so, whatever else may be found in it.
            Ok(ref volume)
                if self.file.size() <= LARGEST_DUMP && !lists_its_root(source, volume) =>
            {
                (self.search(None, false)?, true)
            }
            Err((Some(_), cause))
                if cause.is_permanent()
                    && (self.file.size() <= LARGEST_DUMP || misleads(None)?) =>
            {
                (self.search(None, false)?, true)
            }
            _ => return Ok(None),
        };
        if is_own {
            // Only another reading of the same image will do.
            let start = |device: &Device| device.read_array::<2048>(0).ok();
            let (own, found) = (start(source.image()), || listing.found.iter());
            let is_same =
                |it: &Found| it.is_readable() && own.is_some() && start(&it.device) == own;
            let index = (found().position(|it| it.place.offset == offset && it.is_readable()))
                .or_else(|| found().position(|it| !it.place.route.is_empty() && is_same(it)));
            if index.is_none() {
                self.tell_of(&listing, offset, attempt);
            }
            return Ok(index.map(|index| take(listing, index)));
        }
        self.tell(&listing);
        let index = choose(&listing.found, self.wish, Choice::Readable)?;
        Ok(index.map(|index| take(listing, index)))
    }

    /// Searches the whole file, or only the disk of the image at `disk_at`.
    fn search(&self, disk_at: Option<u64>, all: bool) -> Result<Listing> {
        self.with_search(disk_at, all, |search| {
            if all {
                search.enter_all().map_err(explain)?;
            }
            search.listing.keep_only(self.wish.format);
            Ok(std::mem::take(&mut search.listing))
        })
    }

    /// Searches, but for the files of the images, and lets `work` go on from there.
    pub fn with_search<T>(
        &self,
        disk_at: Option<u64>,
        all: bool,
        work: impl FnOnce(&mut Search<'_>) -> Result<T>,
    ) -> Result<T> {
        let observer = self.wish.observer;
        let whole = || Progress::begin(observer, Task::Scan, self.file.size());
        let (progress, told) = (Cell::new(disk_at.is_none().then(whole)), Cell::new(0));
        let advance = |done: u64| {
            let (step, bar) = (done - told.replace(done), progress.take());
            let outcome = bar
                .as_ref()
                .map_or_else(|| go_on(observer), |it| it.advance(step));
            progress.set(bar);
            outcome.map_or(Flow::Stop, |()| Flow::Continue)
        };
        let settings = Settings {
            options: self.options,
            devices: &self.devices,
            pieces: &self.pieces,
            nand: self.wish.nand.clone(),
            unverified: self.wish.unverified,
            keep_disks: self.wish.disks == Disks::Keep,
            all,
            progress: Some(&advance),
        };
        let mut search = Search::new(&self.file, &settings);
        search.run(&self.file, disk_at).map_err(explain)?;
        drop(progress.take());
        go_on(observer)?;
        if !self.pieces.is_empty() && !search.has_used_pieces {
            self.tell_remarks(&search.listing);
            return Err(Error::refused(
                "it holds no sparse image that these pieces belong to",
            ));
        }
        let outcome = work(&mut search)?;
        go_on(observer).map(|()| outcome)
    }

    pub fn tell_remarks(&self, listing: &Listing) {
        (listing.remarks.iter()).for_each(|it| self.wish.observer.notice(Notice::Passed(it)));
    }

    /// Says all that the search has met and cannot open.
    fn tell(&self, listing: &Listing) {
        self.tell_remarks(listing);
        let unread = listing.found.iter().filter(|it| !it.is_readable());
        unread.for_each(|it| self.wish.observer.notice(Notice::Unread(it)));
        self.tell_kind(listing);
    }

    /// Says what the search knows of the image at `offset`, beyond what the `attempt` there has met.
    fn tell_of(&self, listing: &Listing, offset: u64, attempt: &Attempt) {
        let known = attempt.as_ref().err().map(|(_, cause)| cause.to_string());
        for remark in listing
            .remarks
            .iter()
            .filter(|it| it.place.offset == offset)
        {
            if known
                .as_ref()
                .is_none_or(|known| !remark.text.ends_with(known))
            {
                self.wish.observer.notice(Notice::Passed(remark));
            }
        }
        for found in listing
            .found
            .iter()
            .filter(|it| it.place.offset == offset && !it.is_readable())
        {
            self.wish.observer.notice(Notice::Unread(found));
        }
    }

    /// Says what the file is, if it holds nothing.
    fn tell_kind(&self, listing: &Listing) {
        let kind = || Foreign::identify(&HostSource::new(self.file.clone()));
        if let Some(kind) = listing.found.is_empty().then(kind).flatten() {
            self.wish.observer.notice(Notice::Foreign(kind));
        }
    }
}

fn lists_its_root(source: &HostSource, volume: &Volume) -> bool {
    let list = |root| volume.read_dir(source, &root, 0, &mut |_| Ok(Flow::Stop));
    volume.root(source).and_then(list).is_ok()
}

fn take(mut listing: Listing, index: usize) -> Candidate {
    let volume = listing.first.filter(|(first, _)| *first == index);
    (listing.found.swap_remove(index), volume.map(|(_, it)| it))
}

/// Reading an open file gives none of these, so they are the temporary file's.
pub(crate) fn explain(cause: format::Error) -> Error {
    match cause {
        format::Error::System(
            NotFound | PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull,
        ) => {
            let directory = temporary_directory();
            let place = Escaped::path(&directory);
            Error::from(cause).during(format!(
                "cannot decompress into {place}, or another $TMPDIR"
            ))
        }
        _ => cause.into(),
    }
}
