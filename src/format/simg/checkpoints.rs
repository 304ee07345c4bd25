// SPDX-License-Identifier: GPL-2.0

//! The chunks have no index, and can only be read from the first. Checkpoints remember evenly
//! spaced ones, so that the next reader starts near its goal.

use core::num::NonZeroU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use crate::env::Buffer;
use crate::format::{Error, Result};

/// An image has at most this many checkpoints, of 16 bytes each.
const SLOTS: u32 = 16 << 10;

/// The start of a chunk.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    /// How many chunks come before it.
    pub(super) chunk: u32,
    /// How many blocks those hold.
    pub(super) block: u32,
    /// Where its header is.
    pub(super) at: u64,
}

/// Whoever passes a checkpoint stores the same values in it, so writers need no lock.
#[derive(Default)]
struct Slot {
    at: AtomicU64,
    block: AtomicU32,
    chunk: AtomicU32,
}

pub(super) struct Checkpoints {
    slots: Buffer<Slot>,
    /// How many slots, from the first, are set.
    known: AtomicUsize,
    spacing: NonZeroU32,
}

impl Checkpoints {
    pub(super) fn new(chunks: u32) -> Result<Self> {
        let spacing = NonZeroU32::new(chunks.div_ceil(SLOTS)).unwrap_or(NonZeroU32::MIN);
        Ok(Self {
            slots: Buffer::new(chunks.div_ceil(spacing.get()) as usize).ok_or(Error::NoMemory)?,
            known: AtomicUsize::new(0),
            spacing,
        })
    }

    /// The last known chunk that starts no later than `block`.
    pub(super) fn before(&self, block: u32) -> Option<Mark> {
        let known = self.slots.get(..self.known.load(Acquire))?;
        let after = known.partition_point(|slot| slot.block.load(Relaxed) <= block);
        let slot = known.get(after.checked_sub(1)?)?;
        Some(Mark {
            chunk: slot.chunk.load(Relaxed),
            block: slot.block.load(Relaxed),
            at: slot.at.load(Relaxed),
        })
    }

    /// Remembers `mark`, if it is the next checkpoint.
    pub(super) fn pass(&self, mark: Mark) {
        let index = (mark.chunk / self.spacing) as usize;
        if mark.chunk % self.spacing != 0 || index != self.known.load(Acquire) {
            return;
        }
        if let Some(slot) = self.slots.get(index) {
            slot.chunk.store(mark.chunk, Relaxed);
            slot.block.store(mark.block, Relaxed);
            slot.at.store(mark.at, Relaxed);
            self.known.fetch_max(index.saturating_add(1), Release);
        }
    }
}
