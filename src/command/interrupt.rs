// SPDX-License-Identifier: GPL-2.0

//! Stopping at a signal, but only after unfinished files have been removed.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

static SIGNAL: AtomicI32 = AtomicI32::new(0);

extern "C" fn note(signal: c_int) {
    SIGNAL.store(signal, Relaxed);
    // SAFETY: `signal` may be called from a handler. A second signal then ends the command at once.
    unsafe { libc::signal(signal, libc::SIG_DFL) };
}

/// From now on, the signals that would end the command are only noted.
pub fn defer() {
    let handler = note as extern "C" fn(c_int) as libc::sighandler_t;
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGTERM] {
        // SAFETY: The handler makes only calls that are safe in one.
        unsafe {
            if libc::signal(signal, handler) == libc::SIG_IGN {
                libc::signal(signal, libc::SIG_IGN);
            }
        }
    }
    // SAFETY: It runs none of our code. A write past `ulimit -f` then fails, as any other may.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

pub fn is_interrupted() -> bool {
    SIGNAL.load(Relaxed) != 0
}

/// Lets a signal that was noted take effect, so that the shell sees it.
pub fn die_if_interrupted() {
    if is_interrupted() {
        // SAFETY: Its action is the default again, which runs none of our code.
        unsafe { libc::raise(SIGNAL.load(Relaxed)) };
    }
}
