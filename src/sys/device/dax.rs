// SPDX-License-Identifier: GPL-2.0

//! A block device whose bytes are memory.

use core::ptr::{self, NonNull};

use crate::sys::{c, PAGE};

/// The DAX side of a block device.
///
/// # Invariants
///
/// This value owns a reference to `device`, on which the block device has `size` bytes from `start`.
pub(crate) struct Dax {
    device: NonNull<c::dax_device>,
    start: u64,
    size: u64,
}

// SAFETY: A reference may be used and put on any thread.
unsafe impl Send for Dax {}
// SAFETY: The DAX core does its own locking.
unsafe impl Sync for Dax {}

impl Dax {
    /// # Safety
    ///
    /// `device` is open, and has `size` bytes.
    pub(super) unsafe fn of(device: *mut c::block_device, size: u64) -> Option<Self> {
        let mut start = 0;
        // SAFETY: By the contract. The result is a reference or null.
        let device = NonNull::new(unsafe { c::zrofs_fs_dax_get_by_bdev(device, &mut start) })?;
        Some(Self {
            device,
            start,
            size,
        })
    }

    /// What an iomap needs for `len` bytes from `position`, if that is the start of a page and the
    /// block device has them.
    #[cfg_attr(not(CONFIG_FS_DAX), allow(dead_code))]
    pub(in crate::sys) fn locate(
        &self,
        position: u64,
        len: u64,
    ) -> Option<(*mut c::dax_device, u64)> {
        let end = position.checked_add(len)?.checked_next_multiple_of(PAGE)?;
        (position % PAGE == 0 && end <= self.size)
            .then(|| (self.device.as_ptr(), self.start + position))
    }
}

impl Drop for Dax {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::zrofs_fs_put_dax(self.device.as_ptr()) }
    }
}

/// Bytes of a file that need no page cache.
pub(crate) struct DaxExtent<'a> {
    /// Whole pages, or all up to the end of the file.
    pub(crate) len: u64,
    /// Their device and where they start on it, unless they are a hole.
    pub(crate) place: Option<(&'a Dax, u64)>,
}

impl DaxExtent<'_> {
    /// Whether `next` goes on where this ends.
    pub(crate) fn is_followed_by(&self, next: &Self) -> bool {
        match (self.place, next.place) {
            (Some((device, start)), Some((other, position))) => {
                ptr::eq(device, other) && start + self.len == position
            }
            (this, other) => this.is_none() && other.is_none(),
        }
    }
}
