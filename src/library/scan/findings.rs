// SPDX-License-Identifier: GPL-2.0

//! What a search finds, and where.

use std::fmt;

use super::doubt::Doubt;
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
    /// To this device, which a wrapper has put together or decoded.
    Volume(Device),
}

/// Where something is.
#[derive(Clone, Debug, Default)]
pub struct Place {
    /// Where it starts in the file. For what a wrapper has put together or decoded, that is where
    /// the wrapper's stored bytes start.
    pub offset: u64,
    /// The steps from the file to the device that it lies on.
    pub route: Vec<Step>,
    /// Where it starts on that device.
    pub inner_offset: u64,
    /// What wraps it, from the outside in.
    pub wrappers: Vec<String>,
    /// What those of them call it that give names, in the same order.
    pub names: Vec<String>,
    /// What they have to test before its bytes are believed.
    pub doubts: Vec<Doubt>,
}

/// An image in a file.
#[derive(Clone, Debug)]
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
    /// The label that it has of its own.
    pub label: Option<String>,
    /// If zrofs does not read its format, a tool that does.
    pub tool: Option<&'static str>,
    /// Whether it says that it is longer than its device.
    pub is_truncated: bool,
    /// Whether only a search for [all](super::Settings::all) images lists it.
    pub is_nested: bool,
}

/// Something that looks as if it should have been listed, and why it was not.
#[derive(Debug)]
pub struct Remark {
    /// Where it is.
    pub place: Place,
    /// What is the matter.
    pub text: String,
    /// Whether an image may be missing from the listing because of it.
    pub is_loss: bool,
}

/// The outcome of a scan.
#[derive(Debug, Default)]
pub struct Findings {
    /// The images that zrofs reads, in the order of the file; then those of other formats; then the
    /// nested ones.
    pub found: Vec<Found>,
    /// The first few.
    pub remarks: Vec<Remark>,
}

impl Found {
    /// The name of its partition, member, volume or file; or else its label, or its format.
    pub fn name(&self) -> &str {
        let own = self.place.names.last().or(self.label.as_ref());
        own.map_or(self.format, String::as_str)
    }

    /// Whether `name` is its name or its label. What follows the last `/` of a name will do.
    pub fn is_called(&self, name: &str) -> bool {
        is_or_ends_in(self.name(), name) || self.label.as_deref() == Some(name)
    }

    /// Whether `name` is that of anything that it is in.
    pub fn is_within(&self, name: &str) -> bool {
        self.place.names.iter().any(|it| is_or_ends_in(it, name))
    }

    /// Whether zrofs reads its format.
    pub fn is_readable(&self) -> bool {
        self.tool.is_none()
    }
}

fn is_or_ends_in(path: &str, name: &str) -> bool {
    (path.strip_suffix(name)).is_some_and(|rest| rest.is_empty() || rest.ends_with('/'))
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

    /// The start of the device that `step` leads to from here.
    pub(super) fn onto(mut self, step: Step) -> Self {
        self.route.push(step);
        self.inner_offset = 0;
        self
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
