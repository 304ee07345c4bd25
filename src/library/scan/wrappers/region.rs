// SPDX-License-Identifier: GPL-2.0

//! A part of a device that a header describes.

use std::ops::Range;

/// Neither kind of partition table records the size of its sectors. The usual ones come first.
pub const SECTOR_SIZES: [u64; 4] = [512, 4096, 1024, 2048];

/// A partition, an object or a payload.
pub struct Region {
    pub range: Range<u64>,
    /// What it is, such as `GPT partition 2 (rootfs)`.
    pub label: String,
}

impl Region {
    pub fn new(start: u64, len: u64, label: String) -> Self {
        Self {
            range: start..start.saturating_add(len),
            label,
        }
    }
}

/// `kind`, with `name` after it unless that is empty. A NUL ends the name.
pub fn label(kind: String, name: &[u8]) -> String {
    match name.split(|&byte| byte == 0).next() {
        Some(name @ [_, ..]) => format!("{kind} ({})", String::from_utf8_lossy(name)),
        _ => kind,
    }
}

/// The CRC-32 of IEEE 802.3, which most headers carry.
pub fn crc32(parts: &[&[u8]]) -> u32 {
    let mut crc = flate2::Crc::new();
    parts.iter().for_each(|part| crc.update(part));
    crc.sum()
}
