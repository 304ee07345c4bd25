// SPDX-License-Identifier: GPL-2.0

//! The cgroups that pay for a read, and carrying them to a worker.

use core::ptr::{self, NonNull};

use super::{c, PAGE};

/// Tells cgroups apart for as long as they exist. The default stands for the whole machine.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct CgroupId(usize, usize);

/// One controller's state for a cgroup.
///
/// # Invariants
///
/// The pointer is null, when there is no such controller, or this value owns a reference to it.
struct Css(*mut c::cgroup_subsys_state);

// SAFETY: A reference may be used and dropped on any thread.
unsafe impl Send for Css {}
// SAFETY: A shared reference changes nothing but the atomic count.
unsafe impl Sync for Css {}

impl Css {
    /// The memory cgroup that the current task's page cache is charged to.
    fn memory() -> Self {
        // SAFETY: The call has no preconditions. It returns a reference or null.
        Self(unsafe { c::zrofs_get_memcg_css() })
    }

    /// The block cgroup that the current task's bios belong to.
    fn io(memory: &Self) -> Self {
        // A kernel thread's, such as a loop device's or ours, is not told to modules. But it serves
        // one cgroup for both, and wherever `io` is enabled, `memory` is.
        // SAFETY: `memory` keeps its cgroup alive. Both calls return a reference or null.
        Self(unsafe {
            match c::zrofs_is_kthread() && !memory.0.is_null() {
                true => c::zrofs_get_effective_io_css(memory.0),
                false => c::zrofs_get_task_io_css(),
            }
        })
    }
}

impl Clone for Css {
    fn clone(&self) -> Self {
        if !self.0.is_null() {
            // SAFETY: By the invariant.
            unsafe { c::zrofs_css_get(self.0) }
        }
        Self(self.0)
    }
}

impl Drop for Css {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: By the invariant.
            unsafe { c::zrofs_css_put(self.0) }
        }
    }
}

/// A memory cgroup and a block cgroup.
#[derive(Clone)]
pub(crate) struct Cgroups {
    memory: Css,
    io: Css,
}

impl Cgroups {
    /// Those that the current task works for.
    pub(crate) fn current() -> Self {
        let memory = Css::memory();
        let io = Css::io(&memory);
        Self { memory, io }
    }

    /// Names the pair.
    pub(crate) fn id(&self) -> CgroupId {
        CgroupId(self.memory.0 as usize, self.io.0 as usize)
    }

    /// Names the block cgroup alone.
    pub(crate) fn io_id(&self) -> usize {
        self.io.0 as usize
    }

    /// Runs `work` with its memory and its bios charged to these. It is for our own workers, as it
    /// leaves the thread with no block cgroup.
    pub(crate) fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: Both are null or alive, and outlive their use, which ends below.
        let previous = unsafe {
            c::zrofs_kthread_associate_blkcg(self.io.0);
            c::zrofs_set_active_memcg(c::zrofs_mem_cgroup_from_css(self.memory.0))
        };
        let result = work();
        // SAFETY: Whoever set `previous` is further up the stack, and still holds it.
        unsafe {
            c::zrofs_set_active_memcg(previous);
            c::zrofs_kthread_associate_blkcg(ptr::null_mut());
        }
        result
    }
}

/// The memory that the current task may use.
pub(crate) struct MemoryLimit {
    /// The least of what the machine has available, and what the cgroup and its ancestors allow.
    pub(crate) bytes: u64,
    /// Whose limit that is.
    pub(crate) owner: CgroupId,
}

impl MemoryLimit {
    /// Finds it.
    pub(crate) fn current() -> Self {
        // SAFETY: Neither call has a precondition. Our folios are never in high memory.
        let mut pages =
            unsafe { (c::si_mem_available().max(0) as usize).min(c::zrofs_lowmem_pages()) };
        let mut owner = CgroupId::default();
        let own = Css::memory();
        // SAFETY: The pointer is null or a memory cgroup's.
        let mut next = NonNull::new(unsafe { c::zrofs_mem_cgroup_from_css(own.0) });
        while let Some(cgroup) = next.map(NonNull::as_ptr) {
            // SAFETY: `own` keeps its cgroup alive, and a cgroup keeps its parent.
            let (limit, parent) = unsafe {
                (
                    c::zrofs_mem_cgroup_limit(cgroup),
                    c::zrofs_parent_mem_cgroup(cgroup),
                )
            };
            if limit <= pages {
                (pages, owner) = (limit, CgroupId(cgroup as usize, 0));
            }
            next = NonNull::new(parent);
        }
        let bytes = pages as u64 * PAGE;
        Self { bytes, owner }
    }
}
