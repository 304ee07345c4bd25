// SPDX-License-Identifier: GPL-2.0

//! Finds the image that a file holds, and opens it.

use std::cell::Cell;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use super::reader::ImageReader;
use crate::failure::{Error, ErrorKind, Locate, Result};
use crate::format::{self, Flow, Foreign, Options, Volume};
use crate::observer::{go_on, Notice, Observer, Progress, Task};
use crate::scan::{holds_disk, Candidate, Found, Place, Search, Settings};
use crate::source::{Device, HostSource};

/// What is opened of an image that holds a disk: lofi, simg or cloop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Disks {
    /// The filesystem on the disk. If there is none, the image itself, which shows `disk.img`.
    #[default]
    Enter,
    /// The image itself if the file is one, and otherwise the filesystem on the disk.
    KeepOutermost,
    /// Always the image itself.
    Keep,
}

/// Which image of a file to open, and how.
#[derive(Clone)]
pub struct OpenOptions<'a> {
    /// Only an image of this format will do. It is one of [`Volume::FORMATS`].
    pub format: Option<&'static str>,
    /// Only the image at this [offset](Place::offset) will do.
    pub offset: Option<u64>,
    /// Only the image with this place in the result of [`scan`](Self::scan) will do, from 1.
    pub number: Option<NonZeroUsize>,
    /// What is opened of an image that holds a disk.
    pub disks: Disks,
    /// The extra devices of an EROFS image, in the image's order.
    pub devices: Vec<PathBuf>,
    /// The block size of a cramfs image, in place of the detected one.
    pub block_size: Option<u32>,
    /// See [`HostSource::prefer_liblzma`].
    pub prefer_liblzma: bool,
    /// See [`HostSource::set_chunk_size`].
    pub chunk_size: Option<NonZeroUsize>,
    /// Follows the search, if the file needs one.
    pub observer: &'a dyn Observer,
}

impl Default for OpenOptions<'_> {
    fn default() -> Self {
        Self {
            format: None,
            offset: None,
            number: None,
            disks: Disks::default(),
            devices: Vec::new(),
            block_size: None,
            prefer_liblzma: false,
            chunk_size: None,
            observer: &(),
        }
    }
}

impl ImageReader {
    /// Opens the image in a regular file or on a block device, wherever in that it is.
    /// [`OpenOptions`] chooses among several.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::default().open(path)
    }
}

impl OpenOptions<'_> {
    /// Opens the image in a regular file or on a block device.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<ImageReader> {
        let path = path.as_ref();
        self.input(Device::open(path).at(path)?)?.open().at(path)
    }

    /// Opens the image in memory, behind a reader, or in any other [`Device`].
    pub fn open_device(&self, file: impl Into<Device>) -> Result<ImageReader> {
        self.input(file.into())?.open()
    }

    /// Lists the images in a file, in their order there. `offset` and `number` do not apply.
    pub fn scan(&self, path: impl AsRef<Path>) -> Result<Vec<Found>> {
        let path = path.as_ref();
        let input = self.input(Device::open(path).at(path)?)?;
        let candidates = input.search(None).at(path)?;
        if candidates.is_empty() {
            input.tell_kind();
        }
        Ok(candidates.into_iter().map(|it| it.found).collect())
    }

    fn input(&self, file: Device) -> Result<Input<'_>> {
        let devices = self.devices.iter().map(|path| Device::open(path).at(path));
        Ok(Input {
            wish: self,
            file,
            devices: devices.collect::<Result<_>>()?,
            options: Options {
                format: self.format,
                block_size: self.block_size,
                extra_devices: u16::try_from(self.devices.len()).unwrap_or(u16::MAX),
            },
        })
    }
}

/// A file and its extra devices.
struct Input<'a> {
    wish: &'a OpenOptions<'a>,
    file: Device,
    devices: Vec<Device>,
    options: Options,
}

impl Input<'_> {
    fn open(&self) -> Result<ImageReader> {
        let offset = self.wish.offset.unwrap_or(0);
        let mut source = HostSource::with_devices(self.file.clone().skip(offset), &self.devices);
        if let Some(size) = self.wish.chunk_size {
            source.set_chunk_size(size);
        }
        let (opened, place) = match self.wish.number {
            Some(number) => self.take(self.numbered(number)?, &mut source),
            None => {
                let opened = Volume::open(&source, &self.options);
                match self.look_inside(&source, offset, &opened)? {
                    Some(candidate) => self.take(candidate, &mut source),
                    None => (opened, Place::in_file(offset)),
                }
            }
        };
        let volume = opened.map_err(|(format, cause)| ErrorKind::Unopened { format, cause })?;
        if self.wish.prefer_liblzma {
            source.prefer_liblzma();
        }
        Ok(ImageReader::new(source, volume, place))
    }

    /// Turns `source` to the image that a search has found.
    fn take(&self, candidate: Candidate, source: &mut HostSource) -> (Attempt, Place) {
        let Candidate { found, volume } = candidate;
        self.wish.observer.notice(Notice::Chosen(&found));
        source.set_image(found.device);
        let opened = volume.map_or_else(|| Volume::open(source, &self.options), Ok);
        (opened, found.place)
    }

    fn numbered(&self, number: NonZeroUsize) -> Result<Candidate> {
        let (number, candidates) = (number.get(), self.search(None)?);
        let count = candidates.len();
        let candidate = candidates.into_iter().nth(number - 1);
        candidate.ok_or_else(|| ErrorKind::NoSuchImage { number, count }.into())
    }

    /// The image that is meant, unless that is what the attempt at `offset` has met.
    fn look_inside(
        &self,
        source: &HostSource,
        offset: u64,
        attempt: &Attempt,
    ) -> Result<Option<Candidate>> {
        let enters = self.wish.disks == Disks::Enter && self.wish.format.is_none();
        let mut candidates = match *attempt {
            Ok(ref volume) if enters && holds_disk(volume.name) => self.look_on_disk(offset)?,
            Err((_, format::Error::OtherFormat(name))) if holds_disk(name) => {
                self.look_on_disk(offset)?
            }
            // A damaged image must be called so, whatever else may be found in it.
            Err((_, cause))
                if cause == format::Error::Foreign || Foreign::behind(source, cause).is_some() =>
            {
                let mut candidates = self.search(None)?;
                match self.wish.offset {
                    Some(offset) => candidates.retain(|it| it.found.place.offset == offset),
                    None if candidates.is_empty() => self.tell_kind(),
                    None => {}
                }
                candidates
            }
            _ => Vec::new(),
        };
        if candidates.len() > 1 {
            let found = candidates.into_iter().map(|it| it.found).collect();
            return Err(Error::from(ErrorKind::Several(found)));
        }
        Ok(candidates.pop())
    }

    /// The filesystems on the disk of the image at `offset`.
    fn look_on_disk(&self, offset: u64) -> Result<Vec<Candidate>> {
        let mut candidates = self.search(Some(offset))?;
        candidates.retain(|it| !it.found.place.route.is_empty());
        if candidates.is_empty() && self.wish.format.is_none() {
            self.wish.observer.notice(Notice::BareDisk);
        }
        Ok(candidates)
    }

    /// Searches the whole file, or only the disk of the image at `disk_at`.
    fn search(&self, disk_at: Option<u64>) -> Result<Vec<Candidate>> {
        let observer = self.wish.observer;
        let whole = || Progress::begin(observer, Task::Scan, self.file.size());
        let (progress, told) = (disk_at.is_none().then(whole), Cell::new(0));
        let advance = |done: u64| {
            let step = done - told.replace(done);
            let outcome = progress
                .as_ref()
                .map_or_else(|| go_on(observer), |it| it.advance(step));
            outcome.map_or(Flow::Stop, |()| Flow::Continue)
        };
        let settings = Settings {
            options: self.options,
            devices: &self.devices,
            keep_disks: self.wish.disks == Disks::Keep,
            progress: Some(&advance),
        };
        let is_meant = |number: usize, place: &Place| match self.wish.number {
            Some(wanted) => wanted.get() == number,
            None => self.wish.offset.is_none_or(|it| it == place.offset),
        };
        let (candidates, remarks) = Search::run(&self.file, disk_at, &settings, &is_meant)?;
        drop(progress);
        go_on(observer)?;
        remarks
            .iter()
            .for_each(|it| observer.notice(Notice::Passed(it)));
        Ok(candidates)
    }

    /// Says what the file is, where that explains why it holds no image.
    fn tell_kind(&self) {
        if let Some(kind) = Foreign::identify(&HostSource::new(self.file.clone())) {
            self.wish.observer.notice(Notice::Foreign(kind));
        }
    }
}

/// What [`Volume::open`] gives.
type Attempt = Result<Volume, (Option<&'static str>, format::Error)>;
