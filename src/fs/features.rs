// SPDX-License-Identifier: GPL-2.0

//! `/sys/fs/erofs/features`, which programs read before they make or pick an image.

use core::ffi::CStr;

use kernel::prelude::*;

use crate::sys::sysfs;

/// The names of Linux 6.12 and of 7.3, which has dropped the first.
const NAMES: [&CStr; 13] = [
    c"zero_padding",
    c"compr_cfgs",
    c"big_pcluster",
    c"chunked_file",
    c"device_table",
    c"compr_head2",
    c"sb_chksum",
    c"ztailpacking",
    c"fragments",
    c"dedupe",
    c"xattr_prefixes",
    c"48bit",
    c"metabox",
];

pub(crate) type Features = sysfs::Features<{ NAMES.len() }>;

/// The directory, if `alias` is the name of the driver that has one.
#[inline(never)]
pub(super) fn under(alias: &CStr) -> Option<Features> {
    let features = (alias == c"erofs").then(|| Features::new(alias, NAMES))?;
    features
        .inspect_err(|_| pr_info!("cannot add /sys/fs/erofs/features\n"))
        .ok()
}
