// SPDX-License-Identifier: GPL-2.0

//! What a search finds, and where.

use std::fmt;

use crate::source::Device;

/// A step from one device to another inside it.
#[derive(Clone, Debug)]
pub enum Step {
    /// To the `disk.img` of an image.
    Disk {
        /// Where that image starts.
        offset: u64,
        /// Its format.
        format: &'static str,
    },
    /// To this device, which a wrapper has put together: a UBI volume.
    Volume(Device),
}

/// Where something is.
#[derive(Clone, Debug, Default)]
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
#[derive(Debug)]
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
#[derive(Debug)]
pub struct Remark {
    /// Where it is.
    pub place: Place,
    /// What is the matter.
    pub text: String,
}

/// The outcome of a scan.
#[derive(Debug, Default)]
pub struct Findings {
    /// In the order of the file.
    pub found: Vec<Found>,
    /// The first few.
    pub remarks: Vec<Remark>,
}

impl Place {
    /// A place that nothing wraps.
    pub(crate) fn in_file(offset: u64) -> Self {
        Self {
            offset,
            inner_offset: offset,
            ..Self::default()
        }
    }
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
