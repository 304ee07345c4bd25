// SPDX-License-Identifier: GPL-2.0

//! Messages for the kernel log.

use core::fmt::{self, Write};

use kernel::ffi::c_char;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::c;

const LINE: usize = 192;

/// A short C string on the stack. What does not fit is cut, and reporting a failure cannot fail.
///
/// # Invariants
///
/// `len < LINE`, and the bytes from `len` on are NUL.
#[derive(Clone)]
pub(crate) struct Line {
    bytes: [u8; LINE],
    len: usize,
}

impl Line {
    /// Formats a line.
    pub(crate) fn of(text: fmt::Arguments<'_>) -> Self {
        let mut line = Self {
            bytes: [0; LINE],
            len: 0,
        };
        // `write_str` never fails.
        let _ = line.write_fmt(text);
        line
    }

    pub(super) fn as_ptr(&self) -> *const c_char {
        self.bytes.as_ptr().cast()
    }

    /// Copies the line and its terminator to `to`, and returns its length.
    ///
    /// # Safety
    ///
    /// `to` is writable for `LINE` bytes.
    pub(super) unsafe fn copy_to(&self, to: *mut c_char) -> usize {
        // SAFETY: By the contract and the invariant.
        unsafe { to.copy_from_nonoverlapping(self.as_ptr(), self.len + 1) };
        self.len
    }
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (to, from) in self.bytes[self.len..LINE - 1].iter_mut().zip(text.bytes()) {
            *to = from;
            self.len += 1;
        }
        Ok(())
    }
}

/// Prints errors, up to a number in every five seconds.
///
/// # Invariants
///
/// The state is initialised, and stays where it is.
pub(crate) struct Limiter(KBox<Opaque<c::ratelimit_state>>);

// SAFETY: The state has its own lock, and is not tied to a thread.
unsafe impl Send for Limiter {}
// SAFETY: As above.
unsafe impl Sync for Limiter {}

impl Limiter {
    /// Allows `burst` messages in each interval.
    pub(crate) fn new(burst: i32) -> Result<Self> {
        let state = KBox::new(Opaque::uninit(), GFP_KERNEL)?;
        // SAFETY: The box is writable and never gives up its content.
        unsafe { c::zrofs_ratelimit_state_init(state.get(), burst) };
        Ok(Self(state))
    }

    /// Prints `zrofs (DEVICE): TEXT`, unless there have been too many messages.
    #[cold]
    pub(crate) fn error(&self, device: &Line, text: fmt::Arguments<'_>) {
        // SAFETY: By the invariant.
        if unsafe { c::zrofs_ratelimit(self.0.get()) } {
            // SAFETY: Both are C strings.
            unsafe { c::zrofs_pr_err(device.as_ptr(), Line::of(text).as_ptr()) }
        }
    }

    /// As [`error`](Self::error), at the level of a warning.
    #[cold]
    pub(crate) fn warning(&self, device: &Line, text: fmt::Arguments<'_>) {
        // SAFETY: By the invariant.
        if unsafe { c::zrofs_ratelimit(self.0.get()) } {
            // SAFETY: Both are C strings.
            unsafe { c::zrofs_pr_warn(device.as_ptr(), Line::of(text).as_ptr()) }
        }
    }
}
