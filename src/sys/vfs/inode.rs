// SPDX-License-Identifier: GPL-2.0

//! Inodes, and references to them.

use core::cell::UnsafeCell;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::{addr_of_mut, NonNull};

use kernel::types::Opaque;

use super::content::Content;
use super::superblock::SuperBlock;
use crate::sys::c;
use crate::sys::cache::Cache;
use crate::sys::page_cache::Mapping;

/// A filesystem, as far as its inodes know it.
pub(crate) trait InodeOwner: Sized + Send + Sync + 'static {
    /// What an inode carries.
    type Node: Send + Sync;

    /// Its `st_ino`.
    fn number(node: &Self::Node) -> u64;
}

/// What the VFS must know of an inode.
pub(crate) struct InodeParams {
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
pub(crate) struct Inode<F: InodeOwner> {
    pub(super) raw: Opaque<c::inode>,
    pub(super) id: UnsafeCell<u64>,
    /// The `STATX_ATTR_` flags that are set.
    pub(super) attributes: UnsafeCell<u32>,
    /// The file's folios, if they are not in `i_data`. It then holds `i_mapping`.
    pub(super) cache: UnsafeCell<Option<Cache>>,
    pub(super) node: UnsafeCell<Option<F::Node>>,
}

impl<F: InodeOwner> Deref for Inode<F> {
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
pub(crate) struct InodeRef<F: InodeOwner>(pub(super) NonNull<Inode<F>>);

impl<F: InodeOwner> InodeRef<F> {
    pub(super) fn into_raw(self) -> *mut c::inode {
        ManuallyDrop::new(self).0.as_ptr().cast()
    }
}

impl<F: InodeOwner> Deref for InodeRef<F> {
    type Target = Inode<F>;

    fn deref(&self) -> &Inode<F> {
        // SAFETY: By the invariant.
        unsafe { self.0.as_ref() }
    }
}

impl<F: InodeOwner> Drop for InodeRef<F> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::iput(self.0.as_ptr().cast()) }
    }
}

impl<F: InodeOwner> Inode<F> {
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
            // SAFETY: The mapping is part of the inode, and nothing truncates a read-only file.
            None => unsafe { Mapping::from_raw(addr_of_mut!((*self.raw.get()).i_data)) },
        }
    }

    /// Whether its pages are mostly [on its device](Content::dax).
    pub(crate) fn is_dax(&self) -> bool {
        // SAFETY: By the invariant, nobody writes the field.
        unsafe { *self.attributes.get() & c::STATX_ATTR_DAX != 0 }
    }

    /// Whether the caller owns the inode or has `CAP_FOWNER`.
    pub(crate) fn is_callers(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { c::zrofs_inode_owner_or_capable(self.raw.get()) }
    }
}
