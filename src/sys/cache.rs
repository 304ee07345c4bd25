// SPDX-License-Identifier: GPL-2.0

//! Page cache of our own, on nameless inodes of an internal filesystem.

use core::ptr::{addr_of_mut, NonNull};

use kernel::error::from_err_ptr;
use kernel::ffi::c_int;
use kernel::prelude::*;
use kernel::sync::Arc;

use super::c;
use super::page_cache::{Mapping, FOLIO_OPERATIONS, MAX_ORDER};

/// The internal filesystem. As no user can unmount it, a [`Cache`] cannot outlive its superblock.
///
/// # Invariants
///
/// This value owns a mount from `kern_mount`.
pub(crate) struct CacheHome(NonNull<c::vfsmount>);

// SAFETY: A mount may be used and released on any thread.
unsafe impl Send for CacheHome {}
// SAFETY: As above.
unsafe impl Sync for CacheHome {}

impl CacheHome {
    /// Mounts the filesystem.
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: The shim defines the type completely. It has no owner, so it pins no module.
        let mount = from_err_ptr(unsafe { c::kern_mount(addr_of_mut!(c::zrofs_cache_type)) })?;
        NonNull::new(mount).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for CacheHome {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::kern_unmount(self.0.as_ptr()) }
    }
}

/// # Safety
///
/// `context` is a new filesystem context.
#[no_mangle]
unsafe extern "C" fn zrofs_init_cache_context(context: *mut c::fs_context) -> c_int {
    const MAGIC: u32 = u32::from_be_bytes(*b"zrfs");
    // SAFETY: By the contract.
    match unsafe { c::init_pseudo(context, MAGIC as usize) }.is_null() {
        true => ENOMEM.to_errno(),
        false => 0,
    }
}

/// Page cache that belongs to no file. Reclaim and `drop_caches` see it.
///
/// # Invariants
///
/// This value owns the only reference to a nameless inode of `_home`.
pub(crate) struct Cache {
    inode: NonNull<c::inode>,
    _home: Arc<CacheHome>,
}

// SAFETY: The page cache does its own locking, and an inode may be put on any thread.
unsafe impl Send for Cache {}
// SAFETY: As above.
unsafe impl Sync for Cache {}

impl Cache {
    const OPERATIONS: &'static c::address_space_operations = &FOLIO_OPERATIONS;

    /// An empty cache.
    pub(crate) fn new(home: Arc<CacheHome>) -> Result<Self> {
        // SAFETY: The mount keeps its superblock alive.
        let inode = unsafe { c::new_inode((*home.0.as_ptr()).mnt_sb) };
        let inode = NonNull::new(inode).ok_or(ENOMEM)?;
        // SAFETY: The inode is new, and has no folios yet.
        unsafe {
            let inode = inode.as_ptr();
            (*inode).i_mode = c::S_IFREG as u16;
            (*inode).i_size = i64::MAX;
            (*(*inode).i_mapping).a_ops = Self::OPERATIONS;
            c::zrofs_mapping_set_max_order((*inode).i_mapping, MAX_ORDER);
        }
        Ok(Self { inode, _home: home })
    }

    /// The cache's folios.
    #[inline]
    pub(crate) fn mapping(&self) -> Mapping<'_> {
        // SAFETY: By the invariant, the inode lives as long as `self`.
        unsafe { Mapping::from_raw((*self.inode.as_ptr()).i_mapping) }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Eviction waits for the folios that are still being read.
        unsafe { c::iput(self.inode.as_ptr()) }
    }
}
