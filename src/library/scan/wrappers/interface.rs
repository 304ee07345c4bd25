// SPDX-License-Identifier: GPL-2.0

//! What a wrapper must answer.

use super::region::Region;
use crate::format::{Foreign, Result};
use crate::source::Device;

/// A row of the table of wrappers.
pub struct Wrapper {
    /// What a remark on its damage calls it.
    pub name: &'static str,
    pub sign: Sign,
    pub cost: Cost,
    /// Reads it. `Error::Foreign` passes it over silently, and other damage gets a remark.
    pub open: fn(&Sighting<'_>) -> Result<Contents>,
}

/// How the search notices a wrapper.
#[derive(Clone, Copy)]
pub enum Sign {
    /// The device as a whole is of this kind.
    Start(Foreign),
    /// By bytes that may lie anywhere.
    Anywhere {
        /// Four or more. If the module names this kind of file too, they are in `format::foreign`.
        mark: &'static [u8],
        /// Takes the bytes from the mark on, and rules out chance matches without reading more.
        confirm: fn(&[u8]) -> bool,
    },
}

/// Which of the search's limits a wrapper counts against.
#[derive(Clone, Copy)]
pub enum Cost {
    /// None: it reads only the bytes at hand, or is met once on a device.
    Header,
    /// That on tables, which only give names.
    Table,
    /// That on containers, which give devices to search.
    Container,
}

/// A place where a wrapper has been noticed.
pub struct Sighting<'a> {
    /// The wrapper's.
    pub name: &'static str,
    pub device: &'a Device,
    /// Where its mark is on the device, or 0.
    pub at: u64,
    /// The first few hundred bytes from its mark on, if it has one.
    pub bytes: &'a [u8],
    /// Whether some bytes hold the magic of any format or wrapper.
    pub has_magic: fn(&[u8]) -> bool,
}

/// What is in a wrapper.
#[derive(Default)]
pub struct Contents {
    /// Parts of the same device. They only name what the search goes on to find there.
    pub regions: Vec<Region>,
    /// Bytes that it has rearranged or decoded. Each is searched as a device of its own.
    pub devices: Vec<Inner>,
    /// Where the search goes on, if nothing before that is left to find.
    pub end: Option<u64>,
    /// What the user should know of it.
    pub remark: Option<String>,
}

/// A device inside a wrapper.
pub struct Inner {
    /// What it is, such as `UBI volume 1 (rootfs)`.
    pub label: String,
    /// Where its first stored byte is on the outer device.
    pub offset: u64,
    pub device: Result<Device>,
}

impl Wrapper {
    /// Whether `bytes` start with its mark, and are no chance match.
    pub fn starts(&self, bytes: &[u8]) -> bool {
        matches!(self.sign, Sign::Anywhere { mark, confirm } if bytes.starts_with(mark) && confirm(bytes))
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
