// SPDX-License-Identifier: GPL-2.0

//! One mount's view of a DAX device.

use kernel::prelude::*;
use kernel::sync::Arc;

use super::registry::{Device, Pages, Registry};
use crate::sys::device::Block;
use crate::sys::{c, PAGE};

/// The DAX side of a block device.
///
/// # Invariants
///
/// This value is a user of `device`, on which the block device has `size` bytes from `start`.
pub(crate) struct Dax {
    registry: Registry,
    device: Arc<Device>,
    start: u64,
    size: u64,
}

impl Dax {
    /// The DAX side of `block`, if it has one.
    pub(crate) fn open(block: &Block, registry: &Registry) -> Result<Option<Self>> {
        // SAFETY: The device is open.
        let joined = unsafe { registry.join(block.as_raw()) }?;
        Ok(joined.map(|(device, start)| Self {
            registry: registry.clone(),
            device,
            start,
            size: block.size(),
        }))
    }

    /// See [`Device::access`]. The pages are those that hold `len` bytes from `position`.
    fn access<T>(&self, position: u64, len: u64, work: impl FnOnce(Pages) -> T) -> Option<T> {
        let end = position.checked_add(len)?.checked_next_multiple_of(PAGE)?;
        let count = (len != 0 && end <= self.size).then(|| end / PAGE - position / PAGE)?;
        self.device
            .access(self.start + position, count as usize, work)
    }

    /// Copies up to `len` bytes from `position`, and returns how many. It stops at failed memory.
    ///
    /// # Safety
    ///
    /// `target` is the destination of a read.
    pub(in crate::sys) unsafe fn copy(
        &self,
        position: u64,
        len: u64,
        target: *mut c::iov_iter,
    ) -> usize {
        let skip = (position % PAGE) as usize;
        let copy = |pages: Pages| {
            let len = (pages.frames.len() * PAGE as usize - skip).min(len as usize);
            // SAFETY: By the contract, and `access` keeps these bytes mapped.
            unsafe { c::zrofs_copy_mc_to_iter(pages.address.add(skip).cast(), len, target) }
        };
        self.access(position, len, copy).unwrap_or(0)
    }

    /// Maps the page at `position` where the fault is, read-only, and what it can of the rest of `len`
    /// bytes after it. Returns whether the first is done.
    ///
    /// # Safety
    ///
    /// The caller is the handler of `fault`, whose area is `VM_MIXEDMAP`. The registry remembers the
    /// area's file, which keeps this value alive.
    pub(in crate::sys) unsafe fn map(
        &self,
        position: u64,
        len: u64,
        fault: &c::zrofs_fault_view,
    ) -> bool {
        let (area, address) = (fault.area, fault.address);
        // Before 6.15 the usual entry for such a page holds no reference. That keeps it from being
        // pinned for long, but a uprobe would put one. A private page is copied for such a pin, and
        // a shared one is never probed.
        let insert_page = match fault.is_shared {
            true => c::zrofs_vm_insert_dax_page,
            false => c::zrofs_vm_insert_counted_dax_page,
        };
        // SAFETY: By the contract, and `access` keeps the pages alive.
        let insert = |(pfn, address)| unsafe {
            let errno = (self.device.labels.give(pfn) && !c::zrofs_pfn_hwpoison(pfn))
                .then(|| insert_page(area, address, pfn));
            errno.is_some_and(|errno| errno == 0 || errno == EBUSY.to_errno())
        };
        let insert_all = |pages: Pages| {
            let places = pages.frames.zip((address..).step_by(PAGE as usize));
            // SAFETY: By the contract, the area holds its file. The guard ends within `access`, so
            // a device that is going still has its pages.
            unsafe {
                let mapping = (*c::zrofs_vma_file(area)).f_mapping;
                self.registry
                    .guard(mapping, || places.take_while(|&it| insert(it)).count() != 0)
            }
        };
        position % PAGE == 0 && self.access(position, len, insert_all).unwrap_or(false)
    }
}

impl Drop for Dax {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Whoever has mapped a page has kept this value alive.
        unsafe { self.registry.leave(&self.device) }
    }
}
