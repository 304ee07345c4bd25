// SPDX-License-Identifier: GPL-2.0

//! Mounted filesystems.

use core::marker::PhantomData;
use core::ops::Deref;

use kernel::types::Opaque;

use crate::sys::c;
use crate::sys::nesting::Mounted;

/// What the VFS must know of a filesystem.
pub(crate) struct SuperParams {
    /// `f_type`.
    pub(crate) magic: u32,
    /// `st_blksize`, up to a page.
    pub(crate) block_size: u32,
    /// Its identity.
    pub(crate) uuid: [u8; 16],
    /// How many images, and other filesystems that stack, it reads through.
    pub(crate) depth: usize,
    /// Whether it has xattrs at all.
    pub(crate) xattrs: bool,
    /// Whether POSIX ACLs are shown and enforced.
    pub(crate) acls: bool,
}

/// A mounted `F`.
///
/// # Invariants
///
/// `s_fs_info` is a boxed [`Mounted`] `F`, which lives until all inodes have been evicted.
#[repr(transparent)]
pub(crate) struct SuperBlock<F>(Opaque<c::super_block>, PhantomData<F>);

impl<F> Deref for SuperBlock<F> {
    type Target = F;

    #[inline]
    fn deref(&self) -> &F {
        &self.mounted().filesystem
    }
}

impl<F> SuperBlock<F> {
    /// # Safety
    ///
    /// `raw` has been filled with an `F`, and stays mounted for `'a`.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::super_block) -> &'a Self {
        // SAFETY: By the contract; the type is transparent.
        unsafe { &*raw.cast() }
    }

    #[inline]
    pub(super) fn mounted(&self) -> &Mounted<F> {
        // SAFETY: By the invariant.
        unsafe { &*(*self.0.get()).s_fs_info.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut c::super_block {
        self.0.get()
    }
}
