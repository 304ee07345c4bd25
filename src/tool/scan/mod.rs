// SPDX-License-Identifier: GPL-2.0

//! The images inside a file, in time that is linear in its size, and in bounded memory.
//!
//! Every image is found by its magic number, and counts once it opens and its root lists. Headers
//! and partition tables only say what wraps it. UBI and the disk formats rearrange their bytes, so
//! each volume and disk is searched as a device of its own.
//!
//! | Module | Job |
//! |---|---|
//! | `search` | one pass over a device, and over the devices inside it |
//! | `magic` | the magic numbers, and the search for all of them at once |
//! | `trial` | whether a candidate opens, at a bounded cost |
//! | `region` | a part of a device that a header describes |
//! | `headers` | SIF, uImage and AVM's headers |
//! | `partitions` | MBR and GPT |
//! | `ubi` | UBI's volumes, from their erase blocks |
//! | `disk` | a disk format's `disk.img`, as a device |

mod disk;
mod headers;
mod magic;
mod partitions;
mod region;
mod search;
mod trial;
mod ubi;

use std::fmt;

use crate::device::Device;
use crate::format::{Options, Result};
pub use disk::holds_disk;
use search::Search;

/// How to scan.
#[derive(Default)]
pub struct Settings<'a> {
    /// What candidates are opened with. Only images of its `format` are listed, if it has one.
    pub options: Options,
    /// The extra devices that candidates are opened with.
    pub devices: &'a [Device],
    /// Lists a disk format's image itself, and not what is on its disk.
    pub keep_disks: bool,
    /// Is told, now and then, how much of the file is done.
    pub progress: Option<&'a dyn Fn(u64)>,
}

/// A step from one device to another inside it.
#[derive(Clone)]
pub enum Step {
    /// To the `disk.img` of an image.
    Disk {
        /// Where that image starts.
        offset: u64,
        /// Its format.
        format: &'static str,
    },
    /// To this UBI volume.
    Volume(Device),
}

/// Where something is.
#[derive(Clone, Default)]
pub struct Place {
    /// Where it starts in the file. For what is on a disk, that is where the disk's image does, and
    /// for what is in a UBI volume, where the volume's first erase block does.
    pub offset: u64,
    /// The steps from the file to the device that it lies on.
    pub route: Vec<Step>,
    /// Where it starts on that device.
    pub inner_offset: u64,
    /// What wraps it, from the outside in.
    pub wrappers: Vec<String>,
}

/// An image that can be read.
pub struct Found {
    /// Where it is.
    pub place: Place,
    /// Its bytes, and whatever follows them.
    pub device: Device,
    /// Its length, or the room that it has if it does not say.
    pub size: u64,
    /// The name of its format.
    pub format: &'static str,
    /// Its version, byte order, codecs and peculiarities.
    pub variant: String,
}

/// Something that looks as if it should have been listed, and why it was not.
pub struct Remark {
    /// Where it is.
    pub place: Place,
    /// What is the matter.
    pub text: String,
}

/// The outcome of a scan.
#[derive(Default)]
pub struct Findings {
    /// In the order of the file.
    pub found: Vec<Found>,
    /// The first few.
    pub remarks: Vec<Remark>,
}

/// Finds every image in `file`. Only a failure of the file itself is an error.
pub fn scan(file: &Device, settings: &Settings<'_>) -> Result<Findings> {
    let mut search = Search::new(file, settings);
    search.whole(file)?;
    Ok(search.finish())
}

/// Finds what is on the disk of the image at `offset`, or else that image itself.
pub fn scan_disk(file: &Device, offset: u64, settings: &Settings<'_>) -> Result<Findings> {
    let mut search = Search::new(file, settings);
    search.only(file, offset)?;
    Ok(search.finish())
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at offset {}", self.offset)?;
        match &self.wrappers[..] {
            [] => Ok(()),
            wrappers => write!(f, ", in {}", wrappers.join(" > ")),
        }
    }
}
