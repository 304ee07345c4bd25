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

/// Fails unless the task's stack has `bytes` left. A 64-bit kernel's is large enough for any image.
#[inline]
pub(crate) fn require_stack(_bytes: usize) -> Result {
    #[cfg(not(CONFIG_64BIT))]
    // SAFETY: The call has no precondition but process context, as in `pause`.
    if unsafe { c::zrofs_stack_left() } < _bytes {
        return Err(super::errno::overflow());
    }
    Ok(())
}

/// Whether nothing else wants the task's CPU. That may change at once.
pub(crate) fn is_alone() -> bool {
    // SAFETY: The call has no preconditions.
    unsafe { c::zrofs_single_task_running() }
}

/// Sleeps for up to twice that long, and adds nothing to the load average.
pub(crate) fn nap(microseconds: u16) {
    let least = usize::from(microseconds);
    // SAFETY: The call has no precondition but process context, as in `pause`.
    unsafe { c::zrofs_usleep_idle_range(least, 2 * least) }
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

/// Sends the block requests that the task holds back.
#[inline]
pub(crate) fn unplug() {
    unplugged(|| ());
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

/// A CPU, as a hint of where to run something.
///
/// # Invariants
///
/// It has been online.
#[derive(Clone, Copy)]
pub(crate) struct Cpu(u32);

impl Cpu {
    /// The one that the task is on, until it moves.
    pub(crate) fn current() -> Self {
        // SAFETY: The call has no preconditions.
        Self(unsafe { c::zrofs_raw_smp_processor_id() })
    }

    /// The next online CPU of the task's node. The first follows the last.
    pub(crate) fn next(self) -> Self {
        // SAFETY: The search may start after any possible CPU, or after -1.
        let after = |cpu| unsafe {
            Some(c::zrofs_cpumask_next_and_local_online(cpu))
                .filter(|&it| it < c::zrofs_nr_cpu_ids())
        };
        after(self.number())
            .or_else(|| after(-1))
            .map_or(self, Self)
    }

    pub(super) fn number(self) -> i32 {
        self.0 as i32
    }
}

/// The monotonic clock.
#[inline]
pub(crate) fn nanoseconds() -> u64 {
    // SAFETY: The call has no preconditions.
    unsafe { c::ktime_get() as u64 }
}
