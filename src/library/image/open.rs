// SPDX-License-Identifier: GPL-2.0

//! The ways to open a file.

use std::path::Path;

use super::input::Input;
use super::options::OpenOptions;
use super::reader::ImageReader;
use crate::failure::{Locate, Result};
use crate::observer::Observer;
use crate::scan::Found;
use crate::source::Device;

impl ImageReader {
    /// Opens the image in a regular file or on a block device, wherever in that it is.
    /// [`OpenOptions`] chooses among several.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::default().open(path)
    }

    /// Fails with [`Unverified`](crate::ErrorKind::Unverified) if this is one piece of a sparse image,
    /// so that its `disk.img` has zeros in place of bytes that the filesystem on it needs.
    pub fn verify_disk(&self, observer: &dyn Observer) -> Result {
        if !self.skips_after_its_start() {
            return Ok(());
        }
        let options = OpenOptions {
            observer,
            ..OpenOptions::default()
        };
        Input::new(&options, self.inodes().source.image().clone())?.verify_disk()
    }
}

impl OpenOptions<'_> {
    /// Opens the image in a regular file or on a block device.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<ImageReader> {
        let path = path.as_ref();
        self.open_device(Device::open(path).at(path)?)
            .map_err(|it| it.or_at(path))
    }

    /// Opens the image in memory, behind a reader, or in any other [`Device`].
    pub fn open_device(&self, file: impl Into<Device>) -> Result<ImageReader> {
        Input::new(self, file.into())?.open()
    }

    /// Lists the images in a file. `offset`, `number` and `name` do not apply.
    pub fn scan(&self, path: impl AsRef<Path>) -> Result<Vec<Found>> {
        let path = path.as_ref();
        self.scan_device(Device::open(path).at(path)?)
            .map_err(|it| it.or_at(path))
    }

    /// The same for any [`Device`].
    pub fn scan_device(&self, file: impl Into<Device>) -> Result<Vec<Found>> {
        Input::new(self, file.into())?.scan()
    }

    /// The one entry of the scan that these options mean, whether or not zrofs reads its format.
    pub fn choose(&self, file: impl Into<Device>) -> Result<Found> {
        Input::new(self, file.into())?.choose_any()
    }
}
