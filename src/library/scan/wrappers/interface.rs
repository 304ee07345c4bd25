// SPDX-License-Identifier: GPL-2.0

//! What a wrapper must answer.

use super::region::Region;
use crate::format::foreign::Mark;
use crate::format::{Error, Foreign, Result};
use crate::scan::doubt::Doubt;
use crate::source::Device;

/// A file or member with fewer bytes is not searched.
pub const SMALLEST_IMAGE: u64 = 44;

/// A row of the table of wrappers.
pub struct Wrapper {
    /// What a remark on its damage calls it.
    pub name: &'static str,
    pub sign: Sign,
    pub cost: Cost,
    /// Reads it. `Error::Foreign` passes it over silently, and other damage gets a remark.
    pub open: fn(&Sighting<'_>, &mut dyn Searcher) -> Result<Contents>,
}

/// How the search notices a wrapper.
#[derive(Clone, Copy)]
pub enum Sign {
    /// A device or a region starts as this kind of file does.
    Start(Foreign),
    /// The same for a kind that the module does not name. This takes the first bytes.
    Head(fn(&[u8]) -> bool),
    /// The same for a stream or an archive, which may also lie behind an unknown header.
    Packed {
        is_start: fn(&[u8], Option<Foreign>) -> bool,
        /// By these it is found there.
        strays: &'static [Mark],
    },
    /// By bytes that may lie anywhere.
    Anywhere {
        /// Four or more each. If the module names this kind of file too, they are in
        /// `format::foreign`.
        marks: &'static [&'static [u8]],
        /// Takes the bytes from the mark on, and rules out chance matches without reading more.
        confirm: fn(&[u8]) -> bool,
    },
    /// The format of this name has refused an image for a feature that it lacks.
    Refused(&'static str),
}

/// Which of the search's limits a wrapper counts against.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    /// None, and it only says what kind of file a whole device is.
    Label,
    /// None: it reads little, or [tells](Searcher::spend) how much.
    Header,
    /// That on tables, which only give regions.
    Table,
    /// That on containers, which put devices together.
    Container,
}

/// A place where a wrapper has been noticed.
pub struct Sighting<'a> {
    /// The wrapper's.
    pub name: &'static str,
    /// Up to the end of the region that the wrapper starts, if it starts one.
    pub device: &'a Device,
    /// Where its start or its mark is on the device.
    pub at: u64,
    /// At least the first few hundred bytes from there on.
    pub bytes: &'a [u8],
    /// See [`Sign::Refused`].
    pub refusal: Option<Error>,
    /// Whether it starts a disk or a volume.
    pub fills_a_volume: bool,
    /// Whether spare bytes have been taken out of the device, or out of one around it.
    pub has_lost_spare: bool,
    /// See [`Settings::unverified`](crate::scan::Settings::unverified).
    pub unverified: bool,
    /// Whether some bytes hold the magic of any format or wrapper.
    pub has_magic: fn(&[u8]) -> bool,
}

/// The search, as a wrapper sees it. A failure of one of these ends the search, and is passed on.
pub trait Searcher {
    /// Searches a device inside the wrapper.
    fn enter(&mut self, inner: Inner) -> Result;

    /// Says why an image at `at` may have been missed.
    fn lose(&mut self, at: u64, text: String);

    /// Says what else the user should know of the bytes at `at`.
    fn note(&mut self, at: u64, text: String);

    /// Counts work against the limit on decoded bytes.
    fn spend(&mut self, bytes: u64) -> Result;

    /// Counts work against the tighter limit on false matches. A true one needs little of that.
    fn waste(&mut self, bytes: u64) -> Result;

    /// Says that long work has reached `at`.
    fn advance(&mut self, at: u64) -> Result;
}

/// What is in a wrapper, beside the devices that it has had searched.
#[derive(Default)]
pub struct Contents {
    /// Parts of the same device. They only name what the search goes on to find there.
    pub regions: Vec<Region>,
    /// Where the search goes on, if nothing before that is left to find.
    pub end: Option<u64>,
    /// Other ways to read the whole device. The first in which an image is found takes its place.
    pub readings: Vec<Reading>,
    /// What it is, if it is an image that zrofs does not read.
    pub unread: Option<Unread>,
}

/// A device inside a wrapper.
pub struct Inner {
    /// What it is, such as `UBI volume 1 (rootfs)`.
    pub label: String,
    /// What it is called, such as `rootfs`.
    pub name: Option<String>,
    /// Where its first stored byte is on the outer device.
    pub offset: u64,
    pub bytes: Bytes,
    pub doubts: Vec<Doubt>,
    /// If it is a piece of a sparse image, the other pieces.
    pub pieces: Vec<Device>,
}

/// The bytes of an [`Inner`].
pub enum Bytes {
    /// This many, as they lie from its offset on.
    Stored(u64),
    /// Decoded or put together.
    Made(Device),
    /// Put together into a volume, which one filesystem fills.
    Volume(Device),
}

/// A way to read a whole device.
pub struct Reading {
    pub label: String,
    pub device: Device,
    /// From an offset on that to one on the device as it is stored.
    pub stored_at: Box<dyn Fn(u64) -> u64>,
    pub doubt: Option<Doubt>,
}

/// An image that zrofs does not read.
pub struct Unread {
    /// A word for its format.
    pub format: &'static str,
    /// What it is, with its article.
    pub description: String,
    /// What reads it.
    pub tool: &'static str,
    pub start: u64,
    /// `None` if it takes all the room that it has.
    pub len: Option<u64>,
    pub label: Option<String>,
    /// Whether what the search would find in it are pieces of its files.
    pub is_opaque: bool,
}

impl Wrapper {
    /// Whether `bytes` start with one of its marks, and are no chance match.
    pub fn is_marked(&self, bytes: &[u8]) -> bool {
        matches!(self.sign, Sign::Anywhere { marks, confirm }
            if marks.iter().any(|mark| bytes.starts_with(mark)) && confirm(bytes))
    }

    /// Whether it is a stream or an archive.
    pub fn is_packed(&self) -> bool {
        matches!(self.sign, Sign::Packed { .. })
    }
}

impl Inner {
    pub fn new(label: String, name: Option<String>, offset: u64, bytes: Bytes) -> Self {
        Self {
            label,
            name,
            offset,
            bytes,
            doubts: Vec::new(),
            pieces: Vec::new(),
        }
    }

    /// Its bytes, if it lies on `outer`.
    pub fn device(&self, outer: &Device) -> Device {
        match &self.bytes {
            Bytes::Stored(len) => outer.clone().skip(self.offset).take(*len),
            Bytes::Made(device) | Bytes::Volume(device) => device.clone(),
        }
    }
}

impl Unread {
    /// One that starts at `start`, and takes all the room that it has.
    pub fn new(format: &'static str, description: &str, tool: &'static str, start: u64) -> Self {
        Self {
            format,
            description: description.into(),
            tool,
            start,
            len: None,
            label: None,
            is_opaque: true,
        }
    }
}

impl Contents {
    pub fn ending_at(end: u64) -> Self {
        Self {
            end: Some(end),
            ..Self::default()
        }
    }
}

impl From<Vec<Region>> for Contents {
    fn from(regions: Vec<Region>) -> Self {
        Self {
            regions,
            ..Self::default()
        }
    }
}

impl From<Unread> for Contents {
    fn from(unread: Unread) -> Self {
        Self {
            unread: Some(unread),
            ..Self::default()
        }
    }
}
