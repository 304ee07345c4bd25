// SPDX-License-Identifier: GPL-2.0

//! Writes out an image's own bytes, for another tool to read.

use std::io;

use super::one::{Settings, Target};
use super::space::Space;
use crate::failure::{ensure, Error, ErrorKind, Locate, Result};
use crate::observer::{Notice, Observer, Progress, Task};
use crate::scan::Found;
use crate::sparse::write_sparse;
use crate::unfinished::write_whole;

const STEP: u64 = 1 << 20;
const HOLE: usize = 4096;

/// Writes the bytes of an entry of a scan to a file, which is whole or absent, or to a stream. What a
/// sparse image skips becomes zeros. Of the settings, only `overwrite` and `force` count.
pub fn extract_raw(
    found: &Found,
    target: Target<'_>,
    settings: &Settings,
    observer: &dyn Observer,
) -> Result {
    ensure!(!found.is_truncated || settings.force, ErrorKind::Truncated);
    let device = found.device.clone().take(found.size);
    if device.first_gap(0..device.size()).is_some() {
        let text = "what the sparse image skips is written as zeros, which is right unless it has other pieces";
        observer.notice(Notice::Warning(text));
    }
    let copy = |write: &mut dyn FnMut(&[u8], u64) -> io::Result<()>, progress: Progress<'_>| {
        let mut buffer = Vec::new();
        for at in (0..device.size()).step_by(STEP as usize) {
            buffer.resize(STEP.min(device.size() - at) as usize, 0);
            if let Some((at, cause)) = device.salvage(&mut buffer, at)? {
                return Err(Error::from(cause).during(format!("byte {at} of the image")));
            }
            write(&buffer, at)?;
            progress.advance(buffer.len() as u64)?;
        }
        Ok(())
    };
    let begin = || Progress::begin(observer, Task::Extract, device.size());
    match target {
        Target::Stream { name, writer } => {
            copy(&mut |bytes, _| writer.write_all(bytes), begin()).at(name)
        }
        Target::Archive(path) | Target::Directory(path) => {
            if !settings.force {
                Space::at(path, false).admit_file(device.size()).at(path)?;
            }
            let progress = begin();
            let written = write_whole(path, settings.overwrite, |file| {
                copy(
                    &mut |bytes, at| write_sparse(file, bytes, at, HOLE),
                    progress,
                )?;
                Ok(file.set_len(device.size())?)
            });
            written.at(path)
        }
    }
}
