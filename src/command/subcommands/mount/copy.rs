// SPDX-License-Identifier: GPL-2.0

//! The module reads files, and cannot put a volume together or decode a stream. It gets a copy.

use std::fs::File;

use anyhow::Result;
use zrofs_image::source::{temporary_file, Device};
use zrofs_image::write_sparse;

const STEP: u64 = 1 << 20;
const HOLE: usize = 4096;

/// A file with no name.
pub struct Copy {
    pub file: File,
    /// Whether it has zeros in place of some that could not be read.
    pub is_patched: bool,
}

/// Copies the bytes of `device` from `start` on, to the same offsets.
pub fn copy(device: &Device, start: u64) -> Result<Copy> {
    if let Some(file) = device.file() {
        return Ok(Copy {
            file: file.try_clone()?,
            is_patched: false,
        });
    }
    let (file, mut buffer, mut is_patched) = (temporary_file()?, Vec::new(), false);
    for at in (start..device.size()).step_by(STEP as usize) {
        buffer.resize(STEP.min(device.size() - at) as usize, 0);
        is_patched |= device.salvage(&mut buffer, at)?.is_some();
        write_sparse(&file, &buffer, at, HOLE)?;
    }
    file.set_len(device.size())?;
    Ok(Copy { file, is_patched })
}
