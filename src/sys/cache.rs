// SPDX-License-Identifier: GPL-2.0

//! Page cache of our own, on nameless inodes of an internal filesystem.

use core::ptr::{self, addr_of_mut, NonNull};

use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

use super::c;
use super::page_cache::{Mapping, FOLIO_OPERATIONS, MAX_FOLIO};

// Only `simple_pin_fs` and `simple_release_fs` write these, under their own lock.
static mut MOUNT: *mut c::vfsmount = ptr::null_mut();
static mut PINS: c_int = 0;

/// Keeps the internal filesystem mounted.
///
/// `sync` may hold any superblock long after its unmount, and then writes to its type. So this
/// superblock pins the module, and must exist only while there are caches.
///
/// # Invariants
///
/// This value is counted in [`PINS`].
struct Home(());

impl Home {
    fn pin() -> Result<Self> {
        let kind = addr_of_mut!(c::zrofs_cache_type);
        // SAFETY: The shim defines the type completely, and the two statics belong to it.
        to_result(unsafe { c::simple_pin_fs(kind, addr_of_mut!(MOUNT), addr_of_mut!(PINS)) })?;
        Ok(Self(()))
    }

    fn superblock(&self) -> *mut c::super_block {
        // SAFETY: By the invariant, the mount is there, and nobody writes the pointer.
        unsafe { (*MOUNT).mnt_sb }
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The last call unmounts, after any `drop_caches` has let go.
        unsafe { c::simple_release_fs(addr_of_mut!(MOUNT), addr_of_mut!(PINS)) }
    }
}

/// Page cache that belongs to no file. Reclaim and `drop_caches` see it.
///
/// # Invariants
///
/// This value owns a reference to a nameless inode of `_home`. `drop_caches` may hold another, so
/// dropping the cache need not wait for the folios that are being filled.
pub(crate) struct Cache {
    inode: NonNull<c::inode>,
    _home: Home,
}

// SAFETY: The page cache does its own locking, and an inode may be put on any thread.
unsafe impl Send for Cache {}
// SAFETY: As above.
unsafe impl Sync for Cache {}

impl Cache {
    const OPERATIONS: &'static c::address_space_operations = &FOLIO_OPERATIONS;

    /// An empty cache.
    pub(crate) fn new() -> Result<Self> {
        let home = Home::pin()?;
        // SAFETY: The mount keeps its superblock alive.
        let inode = NonNull::new(unsafe { c::new_inode(home.superblock()) }).ok_or(ENOMEM)?;
        // SAFETY: The inode is new. `drop_caches` can find it, but it has no folios to work on.
        unsafe {
            let inode = inode.as_ptr();
            (*inode).i_mode = c::S_IFREG as u16;
            (*inode).i_size = i64::MAX;
            (*(*inode).i_mapping).a_ops = Self::OPERATIONS;
            c::zrofs_mapping_set_max_folio((*inode).i_mapping, MAX_FOLIO as usize);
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
        // SAFETY: By the invariant. Whoever evicts the inode waits for its locked folios.
        unsafe { c::iput(self.inode.as_ptr()) }
    }
}
