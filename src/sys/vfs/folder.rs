// SPDX-License-Identifier: GPL-2.0

//! A mount's kobject, which is its folder in `/sys/fs`.

use core::ffi::CStr;
use core::ptr::{self, NonNull};

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use crate::sys::{c, cstr};

/// `/sys/fs/NAME`. The uevents of its folders have NAME as their subsystem.
///
/// # Invariants
///
/// This value owns the kset.
pub(super) struct Subsystem(NonNull<c::kset>);

impl Subsystem {
    pub(super) fn new(name: &CStr) -> Result<Self> {
        // SAFETY: The name is a C string, which is copied. `fs_kobj` is set once, during boot.
        let kset = unsafe { c::kset_create_and_add(cstr::pointer(name), ptr::null(), c::fs_kobj) };
        NonNull::new(kset).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Subsystem {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::kset_unregister(self.0.as_ptr()) }
    }
}

#[repr(C)]
struct Node {
    kobject: Opaque<c::kobject>,
    released: Opaque<c::completion>,
    superblock: *mut c::super_block,
}

/// A folder that is named after a superblock's device number. Dropping it removes its files, and
/// waits for their callbacks.
///
/// # Invariants
///
/// The node is initialised in its box, and this value owns a reference to its kobject.
pub(super) struct Folder(KBox<Node>);

impl Folder {
    /// An empty one.
    ///
    /// # Safety
    ///
    /// The superblock outlives the result, and the `release` of `kind` is [`Self::release`].
    pub(super) unsafe fn new(
        parent: &Subsystem,
        kind: &'static c::kobj_type,
        superblock: *mut c::super_block,
    ) -> Result<Self> {
        let node = Node {
            kobject: Opaque::new(c::kobject::default()),
            released: Opaque::uninit(),
            superblock,
        };
        let this = Self(KBox::new(node, GFP_KERNEL)?);
        // SAFETY: By the contract, and the node is ours and at its final address. The kobject has
        // its reference even if it cannot be added.
        to_result(unsafe {
            c::zrofs_init_completion(this.0.released.get());
            c::zrofs_kobject_init_and_add(
                this.as_raw(),
                kind,
                parent.0.as_ptr(),
                (*superblock).s_dev,
            )
        })?;
        Ok(this)
    }

    pub(super) fn as_raw(&self) -> *mut c::kobject {
        ptr::from_ref(&*self.0).cast_mut().cast()
    }

    /// # Safety
    ///
    /// `kobject` is a live folder's.
    pub(super) unsafe fn superblock(kobject: *mut c::kobject) -> *mut c::super_block {
        // SAFETY: By the contract, it is the first field of a node.
        unsafe { (*kobject.cast::<Node>()).superblock }
    }

    /// # Safety
    ///
    /// Only the kobject's last put calls it.
    pub(super) unsafe extern "C" fn release(kobject: *mut c::kobject) {
        // SAFETY: By the contract. `drop` keeps the node until this completion.
        unsafe { c::complete(ptr::addr_of_mut!((*kobject.cast::<Node>()).released).cast()) }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The last put removes the folder before it releases the node.
        unsafe {
            c::kobject_put(self.as_raw());
            c::wait_for_completion(self.0.released.get());
        }
    }
}
