// SPDX-License-Identifier: GPL-2.0

//! An inode's life: finding it, setting it up, and freeing it.

use core::cell::UnsafeCell;
use core::ptr::{addr_of_mut, NonNull};

use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;

use super::state::State;
use super::{address_space, file, inode};
use crate::sys::c;
use crate::sys::cache::{Cache, CacheSet};
use crate::sys::page_cache::set_up_mapping;
use crate::sys::vfs::content::{Content, Place};
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::{Inode, InodeParams, InodeRef};
use crate::sys::vfs::superblock::SuperBlock;

/// An inode that was not in the cache. What it is to carry is large, and so is not passed back up.
///
/// # Invariants
///
/// The inode is new and locked.
pub(crate) struct NewInode<'a, F: FileSystem>(&'a Inode<F>);

impl<F: FileSystem> NewInode<'_, F> {
    /// Makes it complete.
    pub(crate) fn set_up(self, params: InodeParams, node: F::Node) {
        // SAFETY: By the invariant, nobody else uses the inode yet.
        unsafe {
            *self.0.node.get() = Some(node);
            self.0.set_up(params);
        }
    }
}

impl<F: FileSystem> SuperBlock<F> {
    /// The inode `id` from the cache, or else as `read` sets it up.
    pub(crate) fn inode(
        &self,
        mut id: u64,
        read: impl FnOnce(NewInode<'_, F>) -> Result,
    ) -> Result<InodeRef<F>> {
        let (test, set) = (Inode::<F>::test_id, Inode::<F>::set_id);
        let key = addr_of_mut!(id).cast();
        // SAFETY: The callbacks suit our inodes and this key, and neither sleeps.
        let raw = unsafe { c::zrofs_iget5_locked(self.as_raw(), id, Some(test), Some(set), key) };
        let inode = NonNull::new(raw.cast::<Inode<F>>()).ok_or(ENOMEM)?;
        // SAFETY: We hold a reference. A new inode is ours alone until it is unlocked or failed.
        unsafe {
            if c::zrofs_inode_is_new(raw) {
                let result = read(NewInode(inode.as_ref()));
                let is_set_up = (*inode.as_ref().node.get()).is_some();
                (result.and(is_set_up.then_some(()).ok_or(EIO)))
                    .inspect_err(|_| c::iget_failed(raw))?;
                c::unlock_new_inode(raw);
            }
        }
        Ok(InodeRef(inode))
    }
}

impl<F: FileSystem> Inode<F> {
    /// # Safety
    ///
    /// The inode is new and locked.
    unsafe fn set_up(&self, params: InodeParams) {
        let raw = self.raw.get();
        let times = params.times.map(|(seconds, nanoseconds)| c::timespec64 {
            tv_sec: seconds,
            tv_nsec: nanoseconds.min(999_999_999) as isize,
        });
        let mut attributes = c::STATX_ATTR_IMMUTABLE;
        if params.compressed {
            attributes |= c::STATX_ATTR_COMPRESSED;
        }
        if matches!(params.content.0, Place::Dax) {
            attributes |= c::STATX_ATTR_DAX;
        }
        // SAFETY: By the contract, nobody else uses the inode yet.
        unsafe {
            *self.attributes.get() = attributes;
            (*raw).i_mode = params.mode;
            (*raw).i_size = i64::try_from(params.size).unwrap_or(i64::MAX);
            (*raw).i_blocks = params.sectors;
            c::zrofs_inode_set_identity(raw, F::number(self), params.uid, params.gid);
            c::zrofs_inode_set_times(raw, times.as_ptr());
            c::set_nlink(raw, params.links);
            if !params.may_have_acls {
                c::zrofs_cache_no_acl(raw);
            }
            c::zrofs_set_invalidate_lock_class(raw, self.superblock().mounted().depth);
            (*raw).i_data.a_ops = address_space::Operations::<F>::TABLE;
            // `fadvise` reads ahead in a directory too.
            #[cfg(CONFIG_HIGHMEM)]
            c::inode_nohighmem(raw);
            (*raw).i_op = match u32::from(params.mode) & c::S_IFMT {
                c::S_IFDIR => {
                    c::zrofs_inode_set_fop(raw, file::Operations::<F>::DIRECTORY);
                    inode::Operations::<F>::DIRECTORY
                }
                c::S_IFREG => {
                    *self.cache.get() = params.content.attach::<F>(raw);
                    inode::Operations::<F>::FILE
                }
                c::S_IFLNK => {
                    c::inode_nohighmem(raw);
                    inode::Operations::<F>::SYMLINK
                }
                _ => {
                    c::zrofs_init_special_inode(raw, params.device);
                    inode::Operations::<F>::SPECIAL
                }
            };
        }
    }

    /// # Safety
    ///
    /// `raw` is one of our inodes, perhaps seen under RCU, and `key` points to an id.
    unsafe extern "C" fn test_id(raw: *mut c::inode, key: *mut c_void) -> c_int {
        // SAFETY: By the contract. The id was written before the inode was hashed.
        c_int::from(unsafe { *addr_of_mut!((*raw.cast::<Self>()).id).cast::<u64>() == *key.cast() })
    }

    /// # Safety
    ///
    /// `raw` is one of our inodes that is not hashed yet, and `key` points to an id.
    unsafe extern "C" fn set_id(raw: *mut c::inode, key: *mut c_void) -> c_int {
        // SAFETY: By the contract.
        unsafe { *(*raw.cast::<Self>()).id.get() = *key.cast() };
        0
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the superblock's table.
    pub(super) unsafe extern "C" fn alloc_inode(superblock: *mut c::super_block) -> *mut c::inode {
        // SAFETY: By the contract. The slab holds objects of this type, with `raw` constructed.
        unsafe {
            let slab = State::<F>::get().inodes.as_ptr();
            let inode = c::zrofs_alloc_inode_sb(superblock, slab).cast::<Self>();
            if !inode.is_null() {
                addr_of_mut!((*inode).id).write(UnsafeCell::new(0));
                addr_of_mut!((*inode).attributes).write(UnsafeCell::new(0));
                addr_of_mut!((*inode).cache).write(UnsafeCell::new(None));
                addr_of_mut!((*inode).node).write(UnsafeCell::new(None));
            }
            inode.cast()
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the superblock's table.
    pub(super) unsafe extern "C" fn destroy_inode(raw: *mut c::inode) {
        // SAFETY: No reference is left, and a walk under RCU looks at neither these nor the mapping.
        unsafe {
            (*raw).i_mapping = addr_of_mut!((*raw).i_data);
            *(*raw.cast::<Self>()).cache.get() = None;
            *(*raw.cast::<Self>()).node.get() = None;
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, a grace period after `destroy_inode`.
    pub(super) unsafe extern "C" fn free_inode(raw: *mut c::inode) {
        // SAFETY: By the contract; the object comes from this slab.
        unsafe { c::kmem_cache_free(State::<F>::get().inodes.as_ptr(), raw.cast()) }
    }
}

impl Content {
    /// Page cache in common with all files of `set` that have this name and size.
    ///
    /// A file of a nested mount shares nothing with the mounts below it, as it holds its own folios
    /// locked while it reads theirs.
    pub(crate) fn shared<F: FileSystem>(
        superblock: &SuperBlock<F>,
        set: &CacheSet,
        name: &[u8],
        size: u64,
    ) -> Result<Self> {
        let operations = address_space::Operations::<F>::TABLE;
        let level = superblock.mounted().depth + 1;
        // SAFETY: The table has the `FOLIO_OPERATIONS`, and the module has only one `F`.
        let cache = unsafe { set.find(name, i64::try_from(size)?, level, operations) };
        Ok(Self(Place::Shared(cache?)))
    }

    /// Gives a file its mapping and operations. Returns the cache of its folios, if that is apart.
    ///
    /// # Safety
    ///
    /// `raw` is a new inode of an `F`, which keeps the cache for as long as it has this mapping.
    unsafe fn attach<F: FileSystem>(self, raw: *mut c::inode) -> Option<Cache> {
        // SAFETY: By the contract.
        unsafe {
            c::zrofs_inode_set_fop(raw, file::Operations::<F>::FILE);
            match self.0 {
                Place::Own => {
                    set_up_mapping(raw);
                    None
                }
                Place::Shared(cache) => {
                    (*raw).i_mapping = cache.as_raw();
                    Some(cache)
                }
                Place::Dax => {
                    #[cfg(has_dax)]
                    super::dax::Operations::<F>::attach(raw);
                    None
                }
            }
        }
    }
}
