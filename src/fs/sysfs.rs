// SPDX-License-Identifier: GPL-2.0

//! The files of `/sys/fs/zrofs/MAJOR:MINOR`.

use core::ffi::CStr;
use core::fmt::Display;

use super::profile::{self, When};
use super::{Mount, SuperBlock};
use crate::read::plan::profile::Identity;
use crate::read::Counter;
use crate::sys::log::Line;
use crate::sys::vfs::SysfsFile::{self, Binary, Shown, Switch};

fn line(value: impl Display) -> Line {
    Line::of(format_args!("{value}\n"))
}

fn count(mount: &SuperBlock, counter: Counter) -> Line {
    line(mount.image().counted(counter))
}

fn wasted(mount: &SuperBlock) -> Line {
    let used = mount.image().counted(Counter::AheadUsed);
    line(mount.image().counted(Counter::Ahead).saturating_sub(used))
}

pub(super) const FILES: &[(&CStr, SysfsFile<Mount>)] = &[
    (c"requests", Shown(|it| count(it, Counter::Requests))),
    (
        c"wait_nanoseconds",
        Shown(|it| line(it.image().busy_time())),
    ),
    (c"bytes_fetched", Shown(|it| count(it, Counter::Fetched))),
    (c"bytes_ahead", Shown(|it| count(it, Counter::Ahead))),
    (
        c"bytes_ahead_used",
        Shown(|it| count(it, Counter::AheadUsed)),
    ),
    (c"bytes_ahead_wasted", Shown(wasted)),
    (c"bytes_decoded", Shown(|it| count(it, Counter::Decoded))),
    (
        c"decode_nanoseconds",
        Shown(|it| count(it, Counter::Decoding)),
    ),
    (c"cache_hits", Shown(|it| count(it, Counter::Hits))),
    (c"errors", Shown(|it| count(it, Counter::Errors))),
    (c"fetch_around", Shown(|it| line(it.image().width()))),
    (c"identity", Shown(|it| line(Identity::of(&it.volume)))),
    (
        c"record",
        Switch(
            |it| line(u8::from(it.image().recorder.is_on())),
            profile::set_recording,
        ),
    ),
    (
        c"profile",
        Binary(Some(profile::read), |it, offset, bytes| {
            profile::write(it, offset, bytes, When::Now)
        }),
    ),
    (
        c"profile_on_open",
        Binary(None, |it, offset, bytes| {
            profile::write(it, offset, bytes, When::Opened)
        }),
    ),
];
