// SPDX-License-Identifier: GPL-2.0

//! Which thread writes what. A task is a row of small items, or a piece of a large file.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::batch::Item;

/// The content in a task.
const TASK_BYTES: u64 = 1 << 20;
const TASK_ITEMS: usize = 128;

/// A file has no more pieces than this, however large its holes make it.
const MAX_PIECES: u64 = 4096;

pub enum Task {
    /// These items of the batch.
    Items(Range<usize>),
    /// These bytes of that item.
    Piece(usize, Range<u64>),
}

pub struct Schedule<'a> {
    items: &'a [Item],
    /// For each row or large file, its first item and the number of its first task.
    starts: Vec<(usize, u64)>,
    tasks: u64,
    threads: u64,
    next: AtomicU64,
}

fn piece_len(size: u64) -> u64 {
    size.div_ceil(MAX_PIECES)
        .next_multiple_of(TASK_BYTES)
        .max(TASK_BYTES)
}

/// How many pieces a file of `size` bytes has. One that is not large has 1, or none if it is empty.
pub fn pieces(size: u64) -> u64 {
    size.div_ceil(piece_len(size))
}

impl<'a> Schedule<'a> {
    /// `items` are sorted as they are stored.
    pub fn new(items: &'a [Item], threads: usize) -> Self {
        let (mut starts, mut tasks) = (Vec::new(), 0);
        let (mut first, mut bytes) = (0, 0);
        for (index, item) in items.iter().enumerate() {
            let begins = items[..index].last().is_none_or(|before| {
                // While one thread decodes a shared unit, another would only wait for it.
                let shares =
                    item.size != 0 && item.stored_at != 0 && item.stored_at == before.stored_at;
                let slack = if shares { 16 } else { 1 };
                let is_full =
                    bytes >= slack * TASK_BYTES || index - first >= slack as usize * TASK_ITEMS;
                is_full || pieces(item.size) > 1 || pieces(before.size) > 1
            });
            if begins {
                starts.push((index, tasks));
                tasks += pieces(item.size).max(1);
                (first, bytes) = (index, 0);
            }
            bytes += item.size;
        }
        Self {
            items,
            starts,
            tasks,
            threads: threads as u64,
            next: AtomicU64::new(0),
        }
    }

    /// The next task. Those that run together lie far apart, as neighbours would queue for the
    /// lock of one directory or file.
    pub fn take(&self) -> Option<Task> {
        let stride = self.tasks.div_ceil(self.threads);
        let tickets = std::iter::repeat_with(|| self.next.fetch_add(1, Relaxed));
        let task = (tickets.take_while(|&ticket| ticket < stride * self.threads))
            .map(|ticket| ticket % self.threads * stride + ticket / self.threads)
            .find(|&task| task < self.tasks)?;
        let after = self.starts.partition_point(|&(_, first)| first <= task);
        let (index, first) = self.starts[after - 1];
        let size = self.items[index].size;
        if pieces(size) > 1 {
            let start = (task - first) * piece_len(size);
            return Some(Task::Piece(index, start..size.min(start + piece_len(size))));
        }
        let end = self.starts.get(after).map_or(self.items.len(), |it| it.0);
        Some(Task::Items(index..end))
    }
}
