// SPDX-License-Identifier: GPL-2.0

//! Which files are being read in order. The kernel does not say when a file is opened or closed, so
//! the large files that were read last are remembered.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::format::{Inode, Result};

/// The most that the kernel reads ahead in one request, unless root has raised it.
pub const REQUEST: u64 = 128 << 10;

const REMEMBERED: usize = 64;

/// A file that is being read.
pub struct Stream {
    /// It may hold an index of the file's blocks, which is worth keeping.
    pub inode: Inode,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The end of the furthest read in this run.
    next: u64,
    /// How many bytes have been read in order.
    run: u64,
    /// How far decoding ahead has been asked for.
    planned: u64,
}

impl Stream {
    /// Notes a read, and gives the range that should now be decoded ahead. That reaches up to
    /// `widest` bytes past the read.
    pub fn advance(&self, read: &Range<u64>, widest: u64) -> Range<u64> {
        let mut progress = self.progress.lock().expect("a request panicked");
        // Two requests are under way at once, and their threads may overtake each other.
        if read.start.abs_diff(progress.next) > 2 * REQUEST {
            *progress = Progress::default();
        }
        progress.run += read.end - read.start;
        progress.next = progress.next.max(read.end);
        if progress.run < 2 * REQUEST {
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

#[derive(Default)]
pub struct Streams(Mutex<VecDeque<Arc<Stream>>>);

impl Streams {
    /// The stream of the inode `id`, which `read` gives if need be.
    pub fn get(&self, id: u64, read: impl FnOnce() -> Result<Inode>) -> Result<Arc<Stream>> {
        let recent = || self.0.lock().expect("a request panicked");
        let find = |recent: &mut VecDeque<Arc<Stream>>| {
            let stream = recent.remove(recent.iter().position(|it| it.inode.id == id)?)?;
            recent.push_front(Arc::clone(&stream));
            Some(stream)
        };
        if let Some(stream) = find(&mut recent()) {
            return Ok(stream);
        }
        let stream = Arc::new(Stream {
            inode: read()?,
            progress: Mutex::default(),
        });
        if stream.inode.attributes.size > REQUEST {
            let mut recent = recent();
            if let Some(first) = find(&mut recent) {
                return Ok(first);
            }
            recent.truncate(REMEMBERED - 1);
            recent.push_front(Arc::clone(&stream));
        }
        Ok(stream)
    }
}
