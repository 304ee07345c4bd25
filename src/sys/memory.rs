// SPDX-License-Identifier: GPL-2.0

//! Byte buffers, and the context in which the current task allocates.

use core::arch::asm;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

use super::{c, PAGE};

/// The flags for a part of `total` bytes that one read needs at once.
///
/// A page allocation normally waits for as long as it takes. Several readers of huge units could
/// each hold a part of all memory and wait for the rest, so theirs may fail.
pub(super) fn patience_for(total: u64) -> c::gfp_t {
    const USUAL_UNIT: u64 = 2 << 20;
    match total > USUAL_UNIT {
        true => c::GFP_NOWARN | c::GFP_RETRY_MAYFAIL,
        false => c::GFP_NOWARN,
    }
}

/// Makes memory that nobody has written count as initialised, with whatever it holds.
///
/// Safe decoders need a `&mut [u8]`, and clearing it first would write every byte twice. This is the
/// kernel's `barrier_data()`: the compiler must take it to have stored arbitrary bytes there. Kernel
/// memory keeps its value until it is written, so the machine agrees.
///
/// # Safety
///
/// The bytes are the caller's to write.
#[inline(always)]
pub(super) unsafe fn assume_stale(start: *mut u8, len: usize) {
    // SAFETY: By the contract, the block may write these bytes. It has no instructions.
    unsafe { asm!("/* {} {} */", in(reg) start, in(reg) len, options(nostack, preserves_flags)) }
}

/// A slice of memory that may never have been written. Every such slice is made here.
///
/// # Safety
///
/// `start` is not null, and the bytes are the caller's alone for `'a`.
#[inline(always)]
pub(super) unsafe fn stale_slice<'a>(start: *mut u8, len: usize) -> &'a mut [u8] {
    // SAFETY: By the contract, and the first call initialises the bytes.
    unsafe {
        assume_stale(start, len);
        slice::from_raw_parts_mut(start, len)
    }
}

/// Uninitialised heap memory, for C or a device. It gives out no reference.
///
/// # Invariants
///
/// `start` points to `len` bytes from `kvmalloc`, which this value owns.
pub(super) struct Allocation {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: The value owns its bytes, as a box would.
unsafe impl Send for Allocation {}
// SAFETY: A shared reference gives only the address.
unsafe impl Sync for Allocation {}

impl Allocation {
    /// For a caller who has another way. It does not wait for memory, which may all be in the locked
    /// folios that the caller is about to fill.
    pub(super) fn if_easy(len: usize) -> Option<Self> {
        Self::new(len, c::GFP_NOWARN | c::GFP_NORETRY)
    }

    fn new(len: usize, patience: c::gfp_t) -> Option<Self> {
        // SAFETY: Any size may be asked for, and `NOWARN` covers one that is too large.
        let start = unsafe { c::zrofs_kvmalloc(len, c::GFP_KERNEL | patience) };
        // INVARIANT: The allocation succeeded.
        NonNull::new(start.cast()).map(|start| Self { start, len })
    }

    /// The address and the length.
    pub(super) fn raw(&self) -> (*mut u8, usize) {
        (self.start.as_ptr(), self.len)
    }

    /// Whether the address is an alias of scattered pages.
    pub(super) fn is_vmalloc(&self) -> bool {
        // SAFETY: Any address may be tested.
        unsafe { c::is_vmalloc_addr(self.start.as_ptr().cast()) }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::kvfree(self.start.as_ptr().cast()) }
    }
}

/// A heap buffer that is not cleared first.
///
/// # Invariants
///
/// The bytes are initialised.
pub(crate) struct Bytes(Allocation);

impl Bytes {
    /// `len` bytes of stale memory, or `None` if memory is short.
    pub(crate) fn new(len: usize) -> Option<Self> {
        let memory = Allocation::new(len, patience_for(len as u64))?;
        // SAFETY: The allocation is ours.
        unsafe { assume_stale(memory.start.as_ptr(), len) };
        Some(Self(memory))
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: By the invariants.
        unsafe { slice::from_raw_parts(self.0.start.as_ptr(), self.0.len) }
    }
}

impl DerefMut for Bytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: By the invariants, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.0.start.as_ptr(), self.0.len) }
    }
}

/// Runs `work` so that reclaim cannot enter a filesystem.
///
/// Reclaim may evict an inode, and eviction waits for the inode's locked folios. Whoever holds a
/// locked folio must therefore allocate in this way.
#[inline]
pub(crate) fn without_fs_reclaim<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: This only sets a flag of the current task.
    let saved = unsafe { c::zrofs_memalloc_nofs_save() };
    let result = work();
    // SAFETY: `saved` is from the matching call above.
    unsafe { c::zrofs_memalloc_nofs_restore(saved) };
    result
}

/// The memory cgroup that pays for a read.
///
/// # Invariants
///
/// The pointer is null, when there are no cgroups, or this value owns a reference to it.
pub(crate) struct Account(*mut c::mem_cgroup);

// SAFETY: A cgroup reference may be used and dropped on any thread.
unsafe impl Send for Account {}
// SAFETY: A shared reference changes nothing in the cgroup.
unsafe impl Sync for Account {}

impl Account {
    /// The current task's.
    pub(crate) fn current() -> Self {
        // SAFETY: The call has no preconditions. It returns a reference or null.
        Self(unsafe { c::zrofs_get_mem_cgroup() })
    }

    /// Runs `work` with its page cache charged to this cgroup.
    pub(crate) fn charge<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The cgroup outlives its use, which ends below.
        let previous = unsafe { c::zrofs_set_active_memcg(self.0) };
        let result = work();
        // SAFETY: Whoever set `previous` is further up the stack, and still holds it.
        unsafe { c::zrofs_set_active_memcg(previous) };
        result
    }

    /// The bytes that the machine has available, and that the cgroup and its ancestors allow.
    pub(crate) fn limit(&self) -> u64 {
        // SAFETY: The call has no preconditions.
        let machine = unsafe { c::si_mem_available() }.max(0) as usize;
        self.limits_in_pages().fold(machine, usize::min) as u64 * PAGE
    }

    #[cfg(CONFIG_MEMCG)]
    fn limits_in_pages(&self) -> impl Iterator<Item = usize> + '_ {
        core::iter::successors(NonNull::new(self.0), |cgroup| {
            // SAFETY: Our reference keeps the cgroup alive, and a cgroup keeps its parent.
            NonNull::new(unsafe { c::zrofs_parent_mem_cgroup(cgroup.as_ptr()) })
        })
        // SAFETY: As above.
        .map(|cgroup| unsafe { c::zrofs_mem_cgroup_limit(cgroup.as_ptr()) })
    }

    #[cfg(not(CONFIG_MEMCG))]
    fn limits_in_pages(&self) -> impl Iterator<Item = usize> + '_ {
        core::iter::empty()
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        // SAFETY: By the invariant; null is accepted.
        unsafe { c::zrofs_mem_cgroup_put(self.0) }
    }
}
