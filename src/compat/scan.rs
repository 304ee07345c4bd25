// SPDX-License-Identifier: GPL-2.0

//! The search, with a progress callback that cannot end it, and with only the images that zrofs reads.

use std::fmt;

use zrofs_image::format::{Flow, Options, Result};
use zrofs_image::scan as current;
pub use zrofs_image::scan::{holds_disk, Step};
use zrofs_image::source::Device;

/// See [`current::Settings`].
#[derive(Default)]
pub struct Settings<'a> {
    pub options: Options,
    pub devices: &'a [Device],
    pub keep_disks: bool,
    pub progress: Option<&'a dyn Fn(u64)>,
}

/// See [`current::Place`].
#[derive(Clone, Default)]
pub struct Place {
    pub offset: u64,
    pub route: Vec<Step>,
    pub inner_offset: u64,
    pub wrappers: Vec<String>,
}

/// See [`current::Found`].
pub struct Found {
    pub place: Place,
    pub device: Device,
    pub size: u64,
    pub format: &'static str,
    pub variant: String,
}

/// See [`current::Remark`].
pub struct Remark {
    pub place: Place,
    pub text: String,
}

/// See [`current::Findings`].
#[derive(Default)]
pub struct Findings {
    pub found: Vec<Found>,
    pub remarks: Vec<Remark>,
}

impl From<current::Place> for Place {
    fn from(place: current::Place) -> Self {
        Self {
            offset: place.offset,
            route: place.route,
            inner_offset: place.inner_offset,
            wrappers: place.wrappers,
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = current::Place {
            offset: self.offset,
            wrappers: self.wrappers.clone(),
            ..current::Place::default()
        };
        place.fmt(f)
    }
}

impl Findings {
    /// A caller here cannot test an image's doubts, so one that fails them becomes a remark.
    fn from(findings: current::Findings) -> Result<Self> {
        let remark = |place: current::Place, text| Remark {
            place: place.into(),
            text,
        };
        let mut remarks = Vec::from_iter(
            findings
                .remarks
                .into_iter()
                .map(|it| remark(it.place, it.text)),
        );
        let mut found = Vec::new();
        for image in findings.found {
            let doubt = image
                .place
                .doubts
                .iter()
                .find_map(|it| it.reason().transpose());
            match doubt.transpose()? {
                Some(reason) => remarks.push(remark(image.place, reason)),
                None if !image.is_readable() => remarks.push(remark(image.place, image.variant)),
                None => found.push(Found {
                    place: image.place.into(),
                    device: image.device,
                    size: image.size,
                    format: image.format,
                    variant: image.variant,
                }),
            }
        }
        Ok(Self { found, remarks })
    }
}

impl Settings<'_> {
    fn with<T>(&self, work: impl FnOnce(&current::Settings<'_>) -> T) -> T {
        let tell = |done| {
            self.progress.inspect(|progress| progress(done));
            Flow::Continue
        };
        work(&current::Settings {
            options: self.options,
            devices: self.devices,
            keep_disks: self.keep_disks,
            progress: Some(&tell),
            ..current::Settings::default()
        })
    }
}

/// See [`current::scan`].
pub fn scan(file: &Device, settings: &Settings<'_>) -> Result<Findings> {
    Findings::from(settings.with(|settings| current::scan(file, settings))?)
}

/// See [`current::scan_disk`].
pub fn scan_disk(file: &Device, offset: u64, settings: &Settings<'_>) -> Result<Findings> {
    Findings::from(settings.with(|settings| current::scan_disk(file, offset, settings))?)
}
