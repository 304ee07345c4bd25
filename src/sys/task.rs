// SPDX-License-Identifier: GPL-2.0

//! The current task.

use kernel::prelude::*;

use super::c;

/// Lets other tasks run, and fails if this one has been killed. Every long loop calls it.
#[inline]
pub(crate) fn pause() -> Result {
    // SAFETY: Neither call has a precondition but process context. Only the end of a bio runs in
    // any other, and it calls nothing outside `sys`.
    let killed = unsafe {
        c::zrofs_cond_resched();
        c::zrofs_fatal_signal_pending()
    };
    if killed {
        return Err(EINTR);
    }
    Ok(())
}

/// Whether the task has `CAP_SYS_ADMIN`. Asking leaves no audit record.
pub(crate) fn is_administrator() -> bool {
    // SAFETY: The call has no preconditions.
    unsafe { c::zrofs_capable_admin_noaudit() }
}

/// How many CPUs are online.
pub(crate) fn cpus() -> usize {
    // SAFETY: The call has no preconditions.
    unsafe { c::zrofs_num_online_cpus() as usize }
}
