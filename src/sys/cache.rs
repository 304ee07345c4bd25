// SPDX-License-Identifier: GPL-2.0

//! Page cache of our own, on nameless inodes of an internal filesystem.

use core::ptr::{self, addr_of_mut, NonNull};
use core::slice;

use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use kernel::sync::Arc;

use super::page_cache::{set_up_mapping, Mapping, FOLIO_OPERATIONS};
use super::{c, empty_table, MAX_MAPPING};

// Only `simple_pin_fs` and `simple_release_fs` write these, under their own lock.
static mut MOUNT: *mut c::vfsmount = ptr::null_mut();
static mut PINS: c_int = 0;

#[export_name = "zrofs_cache_operations"]
static SUPER_OPERATIONS: c::super_operations = c::super_operations {
    free_inode: Some(free_inode),
    statfs: Some(c::simple_statfs),
    ..empty_table!()
};

/// # Safety
///
/// Only the VFS calls it, a grace period after the inode has left the hash.
unsafe extern "C" fn free_inode(inode: *mut c::inode) {
    // SAFETY: By the contract, no search looks at the name any more. It is null or from `kmemdup`.
    unsafe {
        c::kfree((*inode).i_private);
        c::free_inode_nonrcu(inode);
    }
}

/// Keeps the filesystem of the private caches mounted.
///
/// `sync` may hold any superblock long after its unmount, and then writes to its type. So this
/// superblock pins the module, and must exist only while there are caches.
///
/// # Invariants
///
/// This value is counted in [`PINS`].
struct Pinned(());

impl Pinned {
    fn new() -> Result<Self> {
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

impl Drop for Pinned {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The last call unmounts, after any `drop_caches` has let go.
        unsafe { c::simple_release_fs(addr_of_mut!(MOUNT), addr_of_mut!(PINS)) }
    }
}

/// A further instance of the internal filesystem.
///
/// # Invariants
///
/// This value owns the only reference to the mount.
struct Mounted(NonNull<c::vfsmount>);

// SAFETY: A mount may be used and put on any thread.
unsafe impl Send for Mounted {}
// SAFETY: The inode cache does its own locking.
unsafe impl Sync for Mounted {}

impl Mounted {
    fn superblock(&self) -> *mut c::super_block {
        // SAFETY: By the invariant.
        unsafe { (*self.0.as_ptr()).mnt_sb }
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Each cache holds this value, so no inode is in use.
        unsafe { c::mntput(self.0.as_ptr()) }
    }
}

/// What keeps a cache's superblock alive.
enum Home {
    Private { _pinned: Pinned },
    Shared { _mounted: Arc<Mounted> },
}

/// Page cache that belongs to no file. Reclaim and `drop_caches` see it.
///
/// # Invariants
///
/// This value owns a reference to an inode of `_home`, whose mapping meets the invariant of
/// [`Mapping`]. Others may hold more, so dropping the cache need not wait for the folios that are
/// being filled.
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
        let pinned = Pinned::new()?;
        // SAFETY: The mount keeps its superblock alive.
        let inode = NonNull::new(unsafe { c::new_inode(pinned.superblock()) }).ok_or(ENOMEM)?;
        // SAFETY: The inode is new. `drop_caches` can find it, but it has no folios to work on.
        unsafe { set_up(inode.as_ptr(), MAX_MAPPING as i64, Self::OPERATIONS) };
        let _home = Home::Private { _pinned: pinned };
        Ok(Self { inode, _home })
    }

    /// The cache's folios.
    #[inline]
    pub(crate) fn mapping(&self) -> Mapping<'_> {
        // SAFETY: By the invariant, the inode lives as long as `self`.
        unsafe { Mapping::from_raw(self.as_raw()) }
    }

    #[inline]
    pub(super) fn as_raw(&self) -> *mut c::address_space {
        // SAFETY: By the invariant.
        unsafe { (*self.inode.as_ptr()).i_mapping }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Whoever evicts the inode waits for its locked folios.
        unsafe { c::iput(self.inode.as_ptr()) }
    }
}

/// # Safety
///
/// The inode is new, and `operations` include the [`FOLIO_OPERATIONS`].
unsafe fn set_up(
    inode: *mut c::inode,
    size: i64,
    operations: &'static c::address_space_operations,
) {
    // SAFETY: By the contract.
    unsafe {
        (*inode).i_mode = c::S_IFREG as u16;
        (*inode).i_size = size;
        (*(*inode).i_mapping).a_ops = operations;
        set_up_mapping(inode);
    }
}

/// Caches that are found by name. One that nobody holds stays for as long as reclaim leaves it any
/// pages, and all go with the last clone of the set and the last of its caches.
#[derive(Clone)]
pub(crate) struct CacheSet(Arc<Mounted>);

/// What a set's inodes are told apart by. An inode has the name in `i_private`, its length in
/// `i_generation`, and the level in `i_ino`.
struct Key<'a> {
    name: &'a [u8],
    /// A copy of the name, until an inode takes it.
    copy: *mut c_void,
    size: i64,
    /// 0 for a cache of our own, and for a file's, one more than the depth of its mount.
    level: usize,
    operations: &'static c::address_space_operations,
}

impl Key<'_> {
    /// # Safety
    ///
    /// `inode` is one that `give` has named, perhaps seen under RCU, and `key` points to a key.
    unsafe extern "C" fn matches(inode: *mut c::inode, key: *mut c_void) -> c_int {
        // SAFETY: By the contract. These fields were written before the inode was hashed.
        unsafe {
            let key = &*key.cast::<Self>();
            let name = (*inode).i_private.cast::<u8>();
            c_int::from(
                ((*inode).i_size, (*inode).i_ino) == (key.size, key.level as _)
                    && slice::from_raw_parts(name, (*inode).i_generation as usize) == key.name,
            )
        }
    }

    /// # Safety
    ///
    /// `inode` is new and not hashed yet, and `key` points to a key that has its copy.
    unsafe extern "C" fn give(inode: *mut c::inode, key: *mut c_void) -> c_int {
        // SAFETY: By the contract. `find` has checked the length, and the operations.
        unsafe {
            let key = &mut *key.cast::<Self>();
            (*inode).i_private = core::mem::replace(&mut key.copy, ptr::null_mut());
            (*inode).i_generation = key.name.len() as u32;
            (*inode).i_ino = key.level as _;
            set_up(inode, key.size, key.operations);
        }
        0
    }
}

impl CacheSet {
    /// An empty set.
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: The call has no preconditions. The result is a reference or an error pointer.
        let mount = from_err_ptr(unsafe { c::zrofs_mount_cache() })?;
        let mounted = Mounted(NonNull::new(mount).ok_or(ENOMEM)?);
        // SAFETY: The superblock is new. Without a `backing_dev_info` there is no readahead.
        to_result(unsafe { c::super_setup_bdi(mounted.superblock()) })?;
        Ok(Self(Arc::new(mounted, GFP_KERNEL)?))
    }

    /// The cache called `name`, which starts empty.
    pub(crate) fn cache(&self, name: &[u8]) -> Result<Cache> {
        // SAFETY: These are the `FOLIO_OPERATIONS`.
        unsafe { self.find(name, MAX_MAPPING as i64, 0, Cache::OPERATIONS) }
    }

    /// The cache with this name, size and level.
    ///
    /// # Safety
    ///
    /// `operations` include the [`FOLIO_OPERATIONS`], and are the same for all calls with a `level`.
    pub(super) unsafe fn find(
        &self,
        name: &[u8],
        size: i64,
        level: usize,
        operations: &'static c::address_space_operations,
    ) -> Result<Cache> {
        let (bytes, len) = (name.as_ptr().cast(), u32::try_from(name.len())?);
        // SAFETY: The pointer and the length are a slice's.
        let (hash, copy) = unsafe {
            (
                c::full_name_hash(self.0.superblock().cast(), bytes, len),
                c::zrofs_kmemdup(bytes.cast(), name.len()),
            )
        };
        let mut key = Key {
            name,
            copy: NonNull::new(copy).ok_or(ENOMEM)?.as_ptr(),
            size,
            level,
            operations,
        };
        let (test, set) = (Key::matches, Key::give);
        // SAFETY: The callbacks suit this superblock's hashed inodes and this key, and neither
        // sleeps. A new inode is ours alone until it is unlocked. The copy is ours or null.
        let inode = unsafe {
            let (superblock, data) = (self.0.superblock(), addr_of_mut!(key).cast());
            let inode =
                c::zrofs_iget5_locked(superblock, u64::from(hash), Some(test), Some(set), data);
            c::kfree(key.copy);
            if !inode.is_null() && c::zrofs_inode_is_new(inode) {
                c::zrofs_set_invalidate_lock_class(inode, level.saturating_sub(1));
                c::unlock_new_inode(inode);
            }
            inode
        };
        Ok(Cache {
            inode: NonNull::new(inode).ok_or(ENOMEM)?,
            _home: Home::Shared {
                _mounted: self.0.clone(),
            },
        })
    }
}
