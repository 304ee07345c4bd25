// SPDX-License-Identifier: GPL-2.0

//! How far to read ahead.
//!
//! The core's default window is one unit or less, which keeps one CPU busy at most. A reader that
//! proves sequential gets a wider one; any other, page faults included, keeps the default.

use super::lanes::Lanes;
use crate::format::limits;
use crate::sys::memory::Account;
use crate::sys::vfs::Readahead;

/// The widest window for each lane. Two windows of a file are under way at once.
const BYTES_PER_LANE: u64 = 2 << 20;

/// No window takes more than this part of the memory that its reader may use.
const MEMORY_SHARE: u64 = 32;

/// Sets the limit for the open file's next window.
pub(super) fn adapt(window: &mut Readahead<'_>, lanes: &Lanes) {
    let (limit, range) = (window.limit(), window.range());
    if !window.is_ahead() {
        // `POSIX_FADV_SEQUENTIAL` doubles the default.
        if limit > 2 * window.default_limit() {
            window.set_limit(window.default_limit());
        }
        return;
    }
    // The window before this one may have been stretched by a unit.
    let near = 2 * limit + u64::from(limits::UNIT_DECODED);
    if !window
        .last_read()
        .is_some_and(|read| read >= range.start / 4 && read + near >= range.start)
    {
        return;
    }
    let widest = BYTES_PER_LANE * lanes.count.clamp(2, 8) as u64;
    let widest = 1
        << widest
            .min(Account::current().limit() / MEMORY_SHARE)
            .max(1)
            .ilog2();
    // With several readers, the lanes have enough to do, and locked folios cannot be reclaimed.
    let wanted = if lanes.backlog() > widest {
        limit / 2
    } else {
        widest
    };
    window.set_limit(wanted.max(window.default_limit()));
}
