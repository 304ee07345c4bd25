// SPDX-License-Identifier: GPL-2.0

//! When shared units are decoded before they are asked for.
//!
//! Small files are packed into shared units in the order of their directories. Once a reader has
//! moved from one unit to the next, idle CPUs decode those that follow.
//!
//! Threads share this state with no lock: a race only makes a guess worse.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::requests::Storage;
use super::step::{Route, Step};
use super::tuning::UNITS_AHEAD;
use crate::format::{Flow, Result, Sink, Unit};

/// Lists the shared units after the one in which a file ends. See
/// [`Volume::following_units`](crate::format::Volume::following_units).
pub type Following<'a> = &'a mut dyn FnMut(&mut dyn Sink<Unit>) -> Result;

/// How the shared units of one mount have been used lately.
#[derive(Default)]
pub struct DecodeAhead {
    /// Where the unit that was used last is stored.
    recent: AtomicU64,
    /// Where the one after it is.
    expected: AtomicU64,
}

impl DecodeAhead {
    /// Notes the steps of a read, and calls `decode` with each unit that is worth decoding now.
    #[inline]
    pub fn observe(
        &self,
        steps: &[Step],
        storage: &impl Storage,
        following: Following<'_>,
        mut decode: impl FnMut(&Unit) -> Result,
    ) -> Result {
        let cached = steps.iter().filter(|step| step.route == Route::UnitCache);
        let mut units = cached.filter_map(Step::unit).filter(|it| it.shared);
        let Some(last) = units.clone().next_back() else {
            return Ok(());
        };
        if self.recent.swap(last.start.offset, Relaxed) == last.start.offset {
            return Ok(());
        }
        let expected = self.expected.load(Relaxed);
        let in_order = units.any(|unit| unit.start.offset == expected);
        // A duplicate file goes back to an old unit, and does not break the order.
        if !in_order && storage.has_decoded(last) {
            return Ok(());
        }
        let mut seen = 0;
        following(&mut |unit: &Unit| {
            if seen == 0 {
                self.expected.store(unit.start.offset, Relaxed);
            }
            seen += 1;
            if in_order && !storage.has_decoded(unit) {
                decode(unit)?;
            }
            Ok(match in_order && seen < UNITS_AHEAD {
                true => Flow::Continue,
                false => Flow::Stop,
            })
        })
    }
}
