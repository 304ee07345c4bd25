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

/// Sends the block requests that the task holds back, and holds none back while `wait` runs.
///
/// Readahead is called under a plug. Sleeping there would leave its requests to a worker, which costs
/// each small read a further wake-up.
#[inline]
pub(crate) fn unplugged<T>(wait: impl FnOnce() -> T) -> T {
    // SAFETY: The call has no preconditions.
    let plug = unsafe { c::zrofs_current_plug() };
    if plug.is_null() {
        return wait();
    }
    // SAFETY: The plug is this task's, and lives in a caller's frame.
    unsafe { c::blk_finish_plug(plug) };
    let result = wait();
    // SAFETY: As above. Its owner finds it started, and empty, as after any sleep.
    unsafe { c::blk_start_plug(plug) };
    result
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

/// The monotonic clock.
#[inline]
pub(crate) fn nanoseconds() -> u64 {
    // SAFETY: The call has no preconditions.
    unsafe { c::ktime_get() as u64 }
}
