// SPDX-License-Identifier: GPL-2.0

//! Writing that leaves holes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// Enough zeros to compare with, or to hand out, a few at a time.
pub static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

pub fn is_blank(bytes: &[u8]) -> bool {
    (bytes.chunks(ZEROS.len())).all(|chunk| ZEROS.starts_with(chunk))
}

/// Writes `bytes` to a part of `file` that holds nothing yet, but for each aligned run of `hole`
/// zeros. The caller gives the file its size.
pub fn write_sparse(file: &File, bytes: &[u8], offset: u64, hole: usize) -> io::Result<()> {
    let write =
        |part: Range<usize>| file.write_all_at(&bytes[part.clone()], offset + part.start as u64);
    let first = (offset.next_multiple_of(hole as u64) - offset) as usize;
    let mut written = 0;
    for at in (first..bytes.len()).step_by(hole) {
        if bytes.get(at..at + hole).is_some_and(is_blank) {
            write(written..at)?;
            written = at + hole;
        }
    }
    write(written..bytes.len())
}
