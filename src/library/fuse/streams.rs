// SPDX-License-Identifier: GPL-2.0

//! Whether a file is being read in order.

use std::ops::Range;
use std::sync::Mutex;

use crate::format::Inode;

/// The most that the kernel reads ahead in one request, unless root has raised it.
pub const REQUEST: u64 = 128 << 10;

/// A file that is being read.
pub struct Stream {
    pub inode: Inode,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The end of the furthest read in this run.
    next: u64,
    /// Where a read starts that has not come yet, though the one after it has.
    overtaken: Option<u64>,
    /// How many bytes have been read in order.
    run: u64,
    /// How far decoding ahead has been asked for.
    planned: u64,
}

impl Stream {
    pub fn new(inode: Inode) -> Self {
        let progress = Mutex::default();
        Self { inode, progress }
    }

    /// Notes a read, and gives the range that should now be decoded ahead. That reaches up to
    /// `widest` bytes past the read.
    pub fn advance(&self, read: &Range<u64>, widest: u64) -> Range<u64> {
        let mut progress = self.progress.lock().expect("a request panicked");
        let len = read.end - read.start;
        // Two requests are under way at once, and one's thread may overtake the other's.
        if read.start == progress.next + len {
            progress.overtaken = Some(progress.next);
        } else if read.start != progress.next && progress.overtaken.take() != Some(read.start) {
            *progress = Progress::default();
        }
        progress.run += len;
        progress.next = progress.next.max(read.end);
        // A page fault alone may bring two requests, but mostly not at the start of the file.
        let is_from_start = progress.run == progress.next;
        if progress.run < if is_from_start { 2 } else { 3 } * REQUEST {
            return 0..0;
        }
        let width = progress.run.saturating_mul(2).min(widest);
        let start = progress.planned.max(progress.next);
        progress.planned = (progress.next + width)
            .min(self.inode.attributes.size)
            .max(start);
        start..progress.planned
    }
}
