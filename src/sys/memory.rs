// SPDX-License-Identifier: GPL-2.0

//! Byte buffers, and the context in which the current task allocates.

use core::arch::asm;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

use super::c;

/// Reclaims once, and then gives up.
const IMPATIENT: c::gfp_t = c::GFP_NOWARN | c::GFP_NORETRY;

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

/// Calls `allocate` with flags that charge the reader's cgroup, and if that fails, with `patience`.
///
/// It is for memory that a read needs only until it ends. A cgroup that is full of that read's locked
/// folios has nothing to reclaim before then, so insisting would bring the OOM killer.
pub(super) fn charged_if_possible<T>(
    patience: c::gfp_t,
    allocate: impl Fn(c::gfp_t) -> Option<T>,
) -> Option<T> {
    allocate(c::GFP_ACCOUNT | IMPATIENT).or_else(|| allocate(patience))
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
        Self::new(len, IMPATIENT)
    }

    /// As [`if_easy`](Self::if_easy), for one read, and so charged to its cgroup.
    pub(super) fn charged_if_easy(len: usize) -> Option<Self> {
        charged_if_possible(IMPATIENT, |flags| Self::new(len, flags))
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
    /// `len` bytes of stale memory, charged to the reader's cgroup, or `None` if memory is short.
    pub(crate) fn new(len: usize) -> Option<Self> {
        let patience = patience_for(len as u64);
        charged_if_possible(patience, |flags| Allocation::new(len, flags)).map(Self::stale)
    }

    /// For a caller who has another way, and keeps the buffer for any reader. Nobody is charged.
    pub(crate) fn if_easy(len: usize) -> Option<Self> {
        Allocation::if_easy(len).map(Self::stale)
    }

    fn stale(memory: Allocation) -> Self {
        // SAFETY: The allocation is ours.
        unsafe { assume_stale(memory.start.as_ptr(), memory.len) };
        Self(memory)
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

/// Runs `work`, and if `refault` is set, counts its time as a memory stall in pressure accounting.
///
/// The core does that for the folios that it hands us, and for whoever waits for a folio's lock.
#[inline]
pub(crate) fn memstall_if<T>(refault: bool, work: impl FnOnce() -> T) -> T {
    let mut flags = 0;
    if refault {
        // SAFETY: This only marks the current task. Such sections may nest.
        unsafe { c::zrofs_psi_memstall_enter(&mut flags) };
    }
    let result = work();
    if refault {
        // SAFETY: `flags` is from the matching call above.
        unsafe { c::zrofs_psi_memstall_leave(&mut flags) };
    }
    result
}
