// SPDX-License-Identifier: GPL-2.0

//! The heap. Every allocation may fail.

mod kbox;
mod kvec;

use core::ops::BitOr;
use core::ptr::NonNull;

pub use kbox::Box;
pub use kvec::Vec;

use crate::c;
use crate::ffi::c_void;

/// A box from `kmalloc`.
pub type KBox<T> = Box<T, Kmalloc>;
/// A box from `kvmalloc`.
pub type KVBox<T> = Box<T, KVmalloc>;
/// A vector from `kmalloc`.
pub type KVec<T> = Vec<T, Kmalloc>;
/// A vector from `kvmalloc`.
pub type KVVec<T> = Vec<T, KVmalloc>;

/// There was no memory.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct AllocError;

/// A `gfp_t`.
#[derive(Clone, Copy, PartialEq)]
pub struct Flags(c::gfp_t);

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// How to allocate.
pub mod flags {
    use super::{c, Flags};

    /// May sleep and reclaim.
    pub const GFP_KERNEL: Flags = Flags(c::GFP_KERNEL);
    /// The same, and charges the caller's cgroup.
    pub const GFP_KERNEL_ACCOUNT: Flags = Flags(c::GFP_KERNEL_ACCOUNT);
    /// Logs nothing on failure.
    pub const __GFP_NOWARN: Flags = Flags(c::__GFP_NOWARN);
}

/// One of the kernel's allocators.
///
/// # Safety
///
/// `malloc` gives null, or `size` bytes that are the caller's until it passes them to `free`.
pub unsafe trait Allocator {
    #[doc(hidden)]
    fn malloc(size: usize, flags: Flags) -> *mut c_void;

    /// # Safety
    ///
    /// `memory` comes from `malloc`, and is not used again.
    #[doc(hidden)]
    unsafe fn free(memory: *mut c_void);
}

/// Physically contiguous memory.
pub struct Kmalloc;

// SAFETY: These are the kernel's matching pair.
unsafe impl Allocator for Kmalloc {
    #[inline]
    fn malloc(size: usize, flags: Flags) -> *mut c_void {
        // SAFETY: The call has no preconditions.
        unsafe { c::zrofs_standin_kmalloc(size, flags.0) }
    }

    #[inline]
    unsafe fn free(memory: *mut c_void) {
        // SAFETY: By the contract.
        unsafe { c::kfree(memory) }
    }
}

/// Physically contiguous memory where that is easy to get, else virtually contiguous.
pub struct KVmalloc;

// SAFETY: These are the kernel's matching pair.
unsafe impl Allocator for KVmalloc {
    #[inline]
    fn malloc(size: usize, flags: Flags) -> *mut c_void {
        // SAFETY: The call has no preconditions.
        unsafe { c::zrofs_standin_kvmalloc(size, flags.0) }
    }

    #[inline]
    unsafe fn free(memory: *mut c_void) {
        // SAFETY: By the contract.
        unsafe { c::kvfree(memory) }
    }
}

/// Aligned room for `count` values. No bytes take no allocation.
fn allocate<T, A: Allocator>(count: usize, flags: Flags) -> Result<NonNull<T>, AllocError> {
    let layout = core::alloc::Layout::array::<T>(count).map_err(|_| AllocError)?;
    if layout.size() == 0 {
        return Ok(NonNull::dangling());
    }
    let memory = NonNull::new(A::malloc(layout.size(), flags).cast::<T>()).ok_or(AllocError)?;
    // kmalloc aligns to the largest power of two that divides the size, but vmalloc only to a page.
    if !memory.is_aligned() {
        // SAFETY: The memory has just been allocated.
        unsafe { A::free(memory.as_ptr().cast()) };
        return Err(AllocError);
    }
    Ok(memory)
}

/// # Safety
///
/// `memory` is what [`allocate`] gave for `count`, and is not used again.
unsafe fn deallocate<T, A: Allocator>(memory: NonNull<T>, count: usize) {
    if count != 0 && size_of::<T>() != 0 {
        // SAFETY: By the contract, it comes from `A::malloc`.
        unsafe { A::free(memory.as_ptr().cast()) }
    }
}
