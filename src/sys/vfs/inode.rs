// SPDX-License-Identifier: GPL-2.0

//! The inode cache, and `inode_operations`.

use core::cell::UnsafeCell;
use core::mem::ManuallyDrop;
use core::ops::{Deref, Range};
use core::ptr::{self, addr_of_mut, NonNull};

use kernel::error::{from_result, to_result};
use kernel::ffi::{c_int, c_uint, c_void};
use kernel::prelude::*;
use kernel::types::Opaque;

use super::content::Content;
use super::registration::State;
use super::{address_space, file, xattr, FileSystem, SuperBlock};
use crate::sys::cache::Cache;
use crate::sys::page_cache::Mapping;
use crate::sys::{c, empty_table};

/// What the VFS must know of an inode.
pub(crate) struct InodeParams {
    pub(crate) number: u64,
    pub(crate) mode: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) links: u32,
    pub(crate) size: u64,
    pub(crate) sectors: u64,
    /// Seconds and nanoseconds of access, modification and change.
    pub(crate) times: [(i64, u32); 3],
    /// In the form of `new_encode_dev`.
    pub(crate) device: u32,
    pub(crate) compressed: bool,
    pub(crate) may_have_acls: bool,
    /// Only a regular file's counts.
    pub(crate) content: Content,
}

/// An inode of an `F`: an object of its slab.
///
/// # Invariants
///
/// The fields after `raw` are written only while the inode is new or being destroyed. Safe code
/// sees an inode only in between, when `node` is `Some`.
#[repr(C)]
pub(crate) struct Inode<F: FileSystem> {
    raw: Opaque<c::inode>,
    id: UnsafeCell<u64>,
    compressed: UnsafeCell<bool>,
    /// The file's folios, if they are not in `i_data`. It may hold `i_mapping`.
    cache: UnsafeCell<Option<Cache>>,
    node: UnsafeCell<Option<F::Node>>,
}

impl<F: FileSystem> Deref for Inode<F> {
    type Target = F::Node;

    #[inline]
    fn deref(&self) -> &F::Node {
        // SAFETY: By the invariant.
        unsafe { (*self.node.get()).as_ref().unwrap_unchecked() }
    }
}

/// A counted reference to an [`Inode`], to be returned to the VFS.
///
/// It is neither `Send` nor `Sync`, so it cannot be stored where it would outlive its mount.
///
/// # Invariants
///
/// This value owns a reference to an inode that is set up.
pub(crate) struct InodeRef<F: FileSystem>(NonNull<Inode<F>>);

impl<F: FileSystem> InodeRef<F> {
    pub(super) fn into_raw(self) -> *mut c::inode {
        ManuallyDrop::new(self).0.as_ptr().cast()
    }
}

impl<F: FileSystem> Deref for InodeRef<F> {
    type Target = Inode<F>;

    fn deref(&self) -> &Inode<F> {
        // SAFETY: By the invariant.
        unsafe { self.0.as_ref() }
    }
}

impl<F: FileSystem> Drop for InodeRef<F> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::iput(self.0.as_ptr().cast()) }
    }
}

impl<F: FileSystem> SuperBlock<F> {
    /// The inode `id` from the cache, or else from `read`.
    pub(crate) fn inode(
        &self,
        mut id: u64,
        read: impl FnOnce() -> Result<(InodeParams, F::Node)>,
    ) -> Result<InodeRef<F>> {
        let (test, set) = (Inode::<F>::test_id, Inode::<F>::set_id);
        let key = addr_of_mut!(id).cast();
        // SAFETY: The callbacks suit our inodes and this key, and neither sleeps.
        let raw = unsafe { c::zrofs_iget5_locked(self.as_raw(), id, Some(test), Some(set), key) };
        let inode = NonNull::new(raw.cast::<Inode<F>>()).ok_or(ENOMEM)?;
        // SAFETY: We hold a reference. A new inode is ours alone until it is unlocked or failed.
        unsafe {
            if c::zrofs_inode_is_new(raw) {
                let (params, node) = read().inspect_err(|_| c::iget_failed(raw))?;
                *inode.as_ref().node.get() = Some(node);
                inode.as_ref().set_up(params);
                c::unlock_new_inode(raw);
            }
        }
        Ok(InodeRef(inode))
    }
}

/// Where the bytes of an extent lie, for FIEMAP.
pub(crate) enum Placement {
    /// As they are, at this offset of the device.
    Plain(u64),
    /// As they are, among metadata.
    Inline(u64),
    /// In a compressed stream that starts here, and which other files may share.
    Encoded { start: u64, shared: bool },
}

/// Collects the answer to FIEMAP.
///
/// # Invariants
///
/// `info` is the request that `fiemap` is answering.
pub(crate) struct ExtentMap {
    info: *mut c::fiemap_extent_info,
    /// The bytes of the file that were asked about.
    pub(crate) range: Range<u64>,
}

impl ExtentMap {
    /// Adds an extent, and returns whether there is room for more.
    pub(crate) fn push(&mut self, bytes: Range<u64>, place: Placement, last: bool) -> Result<bool> {
        let (physical, mut flags) = match place {
            Placement::Plain(start) => (start, 0),
            Placement::Inline(start) => (start, c::FIEMAP_EXTENT_DATA_INLINE),
            Placement::Encoded { start, shared } => {
                let shared = if shared { c::FIEMAP_EXTENT_SHARED } else { 0 };
                (start, c::FIEMAP_EXTENT_ENCODED | shared)
            }
        };
        if last {
            flags |= c::FIEMAP_EXTENT_LAST;
        }
        let len = bytes.end.saturating_sub(bytes.start);
        // SAFETY: By the invariant.
        let full =
            unsafe { c::fiemap_fill_next_extent(self.info, bytes.start, physical, len, flags) };
        to_result(full).map(|()| full == 0)
    }
}

impl<F: FileSystem> Inode<F> {
    const COMMON: c::inode_operations = c::inode_operations {
        getattr: Some(Self::getattr),
        listxattr: Some(xattr::Operations::<F>::listxattr),
        #[cfg(CONFIG_FS_POSIX_ACL)]
        get_inode_acl: Some(xattr::Operations::<F>::get_inode_acl),
        ..empty_table!()
    };
    const SPECIAL: &'static c::inode_operations = &Self::COMMON;
    const FILE: &'static c::inode_operations = &c::inode_operations {
        fiemap: Some(Self::fiemap),
        ..Self::COMMON
    };
    const DIRECTORY: &'static c::inode_operations = &c::inode_operations {
        lookup: Some(Self::lookup),
        ..Self::COMMON
    };
    const SYMLINK: &'static c::inode_operations = &c::inode_operations {
        get_link: Some(c::page_get_link),
        ..Self::COMMON
    };

    /// # Safety
    ///
    /// `raw` is an inode of an `F` that is set up, and stays referenced for `'a`.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::inode) -> &'a Self {
        // SAFETY: By the contract; `raw` is the first field.
        unsafe { &*raw.cast() }
    }

    /// The inode's filesystem.
    #[inline]
    pub(crate) fn superblock(&self) -> &SuperBlock<F> {
        // SAFETY: By the superblock's invariant, it outlives its inodes.
        unsafe { SuperBlock::from_raw((*self.raw.get()).i_sb) }
    }

    /// The inode's page cache.
    pub(crate) fn mapping(&self) -> Mapping<'_> {
        // SAFETY: By the invariant, nobody writes the field.
        match unsafe { &*self.cache.get() } {
            Some(cache) => cache.mapping(),
            // SAFETY: The mapping is part of the inode, and nothing truncates a read-only file. A
            // DAX file has a cache.
            None => unsafe { Mapping::from_raw(addr_of_mut!((*self.raw.get()).i_data)) },
        }
    }

    /// Whether the caller owns the inode or has `CAP_FOWNER`.
    pub(crate) fn is_callers(&self) -> bool {
        // SAFETY: The inode is alive, and the identity mapping is static.
        unsafe { c::inode_owner_or_capable(addr_of_mut!(c::nop_mnt_idmap), self.raw.get()) }
    }

    /// # Safety
    ///
    /// The inode is new and locked.
    unsafe fn set_up(&self, params: InodeParams) {
        let raw = self.raw.get();
        let times = params.times.map(|(seconds, nanoseconds)| c::timespec64 {
            tv_sec: seconds,
            tv_nsec: nanoseconds.min(999_999_999) as isize,
        });
        // SAFETY: By the contract, nobody else uses the inode yet.
        unsafe {
            *self.compressed.get() = params.compressed;
            (*raw).i_mode = params.mode;
            (*raw).i_size = i64::try_from(params.size).unwrap_or(i64::MAX);
            (*raw).i_blocks = params.sectors;
            c::zrofs_inode_set_identity(raw, params.number, params.uid, params.gid);
            c::zrofs_inode_set_times(raw, times.as_ptr());
            c::set_nlink(raw, params.links);
            if !params.may_have_acls {
                c::zrofs_cache_no_acl(raw);
            }
            c::zrofs_set_invalidate_lock_class(raw, (*(*raw).i_sb).s_stack_depth as usize);
            (*raw).i_data.a_ops = address_space::Operations::<F>::TABLE;
            (*raw).i_op = match u32::from(params.mode) & c::S_IFMT {
                c::S_IFDIR => {
                    c::zrofs_inode_set_fop(raw, file::Operations::<F>::DIRECTORY);
                    Self::DIRECTORY
                }
                c::S_IFREG => {
                    *self.cache.get() = params.content.attach::<F>(raw);
                    Self::FILE
                }
                c::S_IFLNK => {
                    c::inode_nohighmem(raw);
                    Self::SYMLINK
                }
                _ => {
                    c::zrofs_init_special_inode(raw, params.device);
                    Self::SPECIAL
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
                addr_of_mut!((*inode).compressed).write(UnsafeCell::new(false));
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

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn lookup(
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        _flags: c_uint,
    ) -> *mut c::dentry {
        // SAFETY: By the contract. A dentry's name is stable while it is being looked up.
        let (directory, name) = unsafe {
            let mut len = 0;
            let name = c::zrofs_d_name(dentry, &mut len);
            (
                Self::from_raw(directory),
                core::slice::from_raw_parts(name, len),
            )
        };
        let inode = match F::lookup(directory, name) {
            Ok(found) => found.map_or(ptr::null_mut(), InodeRef::into_raw),
            Err(error) => return error.to_ptr(),
        };
        // SAFETY: By the contract. The call takes the reference, and null makes a negative dentry.
        unsafe { c::d_splice_alias(inode, dentry) }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn getattr(
        idmap: *mut c::mnt_idmap,
        path: *const c::path,
        stat: *mut c::kstat,
        wanted: u32,
        _flags: c_uint,
    ) -> c_int {
        // SAFETY: By the contract.
        unsafe {
            let raw = c::zrofs_path_inode(path);
            c::generic_fillattr(idmap, wanted, raw, stat);
            (*stat).attributes_mask |=
                u64::from(c::STATX_ATTR_COMPRESSED | c::STATX_ATTR_IMMUTABLE);
            (*stat).attributes |= u64::from(c::STATX_ATTR_IMMUTABLE);
            if *Self::from_raw(raw).compressed.get() {
                (*stat).attributes |= u64::from(c::STATX_ATTR_COMPRESSED);
            }
        }
        0
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn fiemap(
        raw: *mut c::inode,
        info: *mut c::fiemap_extent_info,
        start: u64,
        mut len: u64,
    ) -> c_int {
        from_result(|| {
            // SAFETY: By the contract.
            to_result(unsafe { c::fiemap_prep(raw, info, start, &mut len, 0) })?;
            let range = start..start.saturating_add(len);
            // SAFETY: By the contract.
            let inode = unsafe { Self::from_raw(raw) };
            F::extents(inode, &mut ExtentMap { info, range })?;
            Ok(0)
        })
    }
}
