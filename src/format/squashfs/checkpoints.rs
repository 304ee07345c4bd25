// SPDX-License-Identifier: GPL-2.0

//! A block list or a directory index can only be read from its start. Checkpoints remember evenly
//! spaced places in one, so that the next reader starts near its goal.

use core::sync::atomic::{AtomicU64, Ordering};

use super::position::Position;
use crate::env::{Buffer, Lazy};

/// An inode has at most `1 << SLOTS_LOG` checkpoints, of 16 bytes each.
const SLOTS_LOG: u32 = 12;

/// A place in a list.
#[derive(Clone, Copy)]
pub struct Mark {
    /// How many items come before it.
    pub item: u64,
    pub at: Position,
    /// The list's running total there.
    pub total: u64,
}

/// Whoever passes a checkpoint stores the same two values in it, so writers need no lock.
#[derive(Default)]
struct Slot {
    /// 0 until `total` is set.
    at: AtomicU64,
    total: AtomicU64,
}

/// An inode's checkpoints, which take no memory until a reader goes far into its list.
#[derive(Default)]
pub struct Checkpoints(Lazy<Buffer<Slot>>);

impl Checkpoints {
    /// The checkpoints of a list of `items`, at least `1 << spacing_log` apart, for a reader that
    /// goes no further than item `goal`. If memory is short there are none, which only costs time.
    #[inline]
    pub fn trail(&self, items: u64, spacing_log: u32, goal: u64) -> Trail<'_> {
        let bits = u64::BITS.saturating_sub(items.leading_zeros());
        let shift = spacing_log.max(bits.saturating_sub(SLOTS_LOG));
        let slots = match (goal >> shift) as usize {
            0 => None,
            wanted => (self.0)
                .get_or_make(|| Buffer::new((items >> shift) as usize))
                .and_then(|slots| slots.get(..wanted)),
        };
        Trail {
            slots: slots.unwrap_or_default(),
            shift,
        }
    }
}

/// The checkpoints before a goal. Readers fill them in order. The start of the list has none.
pub struct Trail<'a> {
    slots: &'a [Slot],
    shift: u32,
}

impl Trail<'_> {
    /// How many checkpoints are filled.
    #[inline]
    pub fn known(&self) -> usize {
        let filled = |slot: &Slot| slot.at.load(Ordering::Relaxed) != 0;
        match self.slots.last() {
            Some(last) if !filled(last) => self.slots.partition_point(filled),
            _ => self.slots.len(),
        }
    }

    /// Checkpoint `number`, counting from 1.
    #[inline]
    pub fn get(&self, number: usize) -> Option<Mark> {
        let slot = self.slots.get(number.checked_sub(1)?)?;
        let at = slot.at.load(Ordering::Acquire);
        (at != 0).then(|| Mark {
            item: (number as u64) << self.shift,
            at: Position(at),
            total: slot.total.load(Ordering::Relaxed),
        })
    }

    /// The first item after `item` that may have a checkpoint.
    #[inline]
    pub fn stop_after(&self, item: u64) -> u64 {
        (item >> self.shift).saturating_add(1) << self.shift
    }

    /// Remembers `mark`, if it is at a checkpoint.
    #[inline]
    pub fn pass(&self, mark: Mark) {
        if mark.item.trailing_zeros() < self.shift {
            return;
        }
        let index = ((mark.item >> self.shift) as usize).wrapping_sub(1);
        if let Some(slot) = self.slots.get(index) {
            slot.total.store(mark.total, Ordering::Relaxed);
            slot.at.store(mark.at.0, Ordering::Release);
        }
    }
}
