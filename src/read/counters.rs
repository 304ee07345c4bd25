// SPDX-License-Identifier: GPL-2.0

//! The counters of one mount, in `/sys/fs/zrofs/MAJOR:MINOR`.

use kernel::prelude::*;

use crate::sys::log::Line;
use crate::sys::sysfs::{self, Directory};

/// Something that is counted.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// Bytes asked of the devices.
    Fetched,
    /// Bytes that came out of a decoder.
    Decoded,
    /// Uses of the shared cache that needed no decoding.
    Hits,
    /// Operations that failed because of the image or its device.
    Errors,
    /// Nanoseconds spent in decoders.
    Decoding,
}

pub(super) struct Counters(sysfs::Counters<5>);

impl Counters {
    pub(super) fn new(parent: &Directory, (major, minor): (u32, u32)) -> Result<Self> {
        let directory = Directory::new(&Line::of(format_args!("{major}:{minor}")), Some(parent))?;
        let names = [
            c"bytes_fetched",
            c"bytes_decoded",
            c"cache_hits",
            c"errors",
            c"decode_nanoseconds",
        ];
        sysfs::Counters::new(directory, names).map(Self)
    }

    #[inline]
    pub(super) fn add(&self, counter: Counter, amount: u64) {
        self.0.add(counter as usize, amount);
    }
}
