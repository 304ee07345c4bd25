// SPDX-License-Identifier: GPL-2.0

//! The search, with a progress callback that cannot end it.

use zrofs_image::format::{Flow, Options, Result};
use zrofs_image::scan as current;
pub use zrofs_image::scan::{holds_disk, Findings, Found, Place, Remark, Step};
use zrofs_image::source::Device;

/// See [`current::Settings`].
#[derive(Default)]
pub struct Settings<'a> {
    pub options: Options,
    pub devices: &'a [Device],
    pub keep_disks: bool,
    pub progress: Option<&'a dyn Fn(u64)>,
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
        })
    }
}

/// See [`current::scan`].
pub fn scan(file: &Device, settings: &Settings<'_>) -> Result<Findings> {
    settings.with(|settings| current::scan(file, settings))
}

/// See [`current::scan_disk`].
pub fn scan_disk(file: &Device, offset: u64, settings: &Settings<'_>) -> Result<Findings> {
    settings.with(|settings| current::scan_disk(file, offset, settings))
}
