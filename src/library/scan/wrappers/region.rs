// SPDX-License-Identifier: GPL-2.0

//! A part of a device that a header describes.

use std::ops::Range;

use crate::scan::doubt::Doubt;

/// Neither kind of partition table records the size of its sectors. The usual ones come first.
pub const SECTOR_SIZES: [u64; 4] = [512, 4096, 1024, 2048];

/// How many bytes of a name are kept.
const NAME_MAX: usize = 1024;

/// A partition, an object or a payload.
pub struct Region {
    pub range: Range<u64>,
    /// What it is, such as `GPT partition 2 (rootfs)`.
    pub label: String,
    /// What it is called, such as `rootfs`.
    pub name: Option<String>,
    pub doubt: Option<Doubt>,
    /// Whether it holds a kernel or the like, which is seldom worth decoding.
    pub is_program: bool,
    /// Whether its end is not known for sure.
    pub is_guess: bool,
}

impl Region {
    pub fn new(start: u64, len: u64, label: String) -> Self {
        Self {
            range: start..start.saturating_add(len),
            label,
            name: None,
            doubt: None,
            is_program: false,
            is_guess: false,
        }
    }

    pub fn named(self, name: impl Into<Option<String>>) -> Self {
        Self {
            name: name.into(),
            ..self
        }
    }
}

/// The name that a field holds, unless it is empty. A NUL ends it.
pub fn name_in(field: &[u8]) -> Option<String> {
    let name = field.split(|&byte| byte == 0).next()?;
    (!name.is_empty()).then(|| String::from_utf8_lossy(&name[..name.len().min(NAME_MAX)]).into())
}

/// `kind`, with the name in `field` after it.
pub fn label(kind: &str, field: &[u8]) -> String {
    name_in(field).map_or(kind.into(), |name| format!("{kind} ({name})"))
}
