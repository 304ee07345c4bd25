// SPDX-License-Identifier: GPL-2.0

//! File handles: `export_operations`.

use core::marker::PhantomData;
use core::ptr;

use kernel::ffi::c_int;
use kernel::prelude::*;

use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::{Inode, InodeRef};
use crate::sys::vfs::replies::Handle;
use crate::sys::vfs::superblock::SuperBlock;
use crate::sys::{c, empty_table, errno};

const WORDS: c_int = 3;

// The standard types whose lengths are ours: three words, or six where the parent follows. They are
// `FILEID_INO64_GEN` and `FILEID_INO64_GEN_PARENT`, which older kernels have no names for.
const ALONE: c_int = 0x81;
const WITH_PARENT: c_int = 0x82;

pub(super) struct Operations<F>(PhantomData<F>);

impl<F: FileSystem> Operations<F> {
    pub(super) const TABLE: &'static c::export_operations = &c::export_operations {
        encode_fh: Some(Self::encode_fh),
        fh_to_dentry: Some(Self::fh_to_dentry),
        fh_to_parent: Some(Self::fh_to_parent),
        get_parent: Some(Self::get_parent),
        ..empty_table!()
    };

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn encode_fh(
        inode: *mut c::inode,
        words: *mut u32,
        room: *mut c_int,
        parent: *mut c::inode,
    ) -> c_int {
        let (kind, len) = match parent.is_null() {
            true => (ALONE, WORDS),
            false => (WITH_PARENT, 2 * WORDS),
        };
        // SAFETY: By the contract, the inodes are ours and `words` has `*room` words.
        unsafe {
            if room.replace(len) < len {
                return c::FILEID_INVALID as c_int;
            }
            let handles = words.cast::<Handle>();
            handles.write_unaligned(F::handle(Inode::from_raw(inode)));
            if !parent.is_null() {
                handles
                    .add(1)
                    .write_unaligned(F::handle(Inode::from_raw(parent)));
            }
        }
        kind
    }

    /// # Safety
    ///
    /// `superblock` is ours, and `words` holds a [`Handle`] at `index`.
    unsafe fn resolve(
        superblock: *mut c::super_block,
        words: *mut c::fid,
        index: usize,
    ) -> *mut c::dentry {
        // SAFETY: By the contract.
        let (superblock, handle) = unsafe {
            let handle = words.cast::<Handle>().add(index).read_unaligned();
            (SuperBlock::<F>::from_raw(superblock), handle)
        };
        Self::dentry(F::resolve(superblock, handle))
    }

    fn dentry(inode: Result<InodeRef<F>>) -> *mut c::dentry {
        match inode {
            // SAFETY: The call takes the reference, even when it fails.
            Ok(inode) => unsafe { c::d_obtain_alias(inode.into_raw()) },
            Err(error) => error.to_ptr(),
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn fh_to_dentry(
        superblock: *mut c::super_block,
        words: *mut c::fid,
        len: c_int,
        kind: c_int,
    ) -> *mut c::dentry {
        if len < WORDS || !matches!(kind, ALONE | WITH_PARENT) {
            return errno::stale().to_ptr();
        }
        // SAFETY: By the contract, and the length has been checked.
        unsafe { Self::resolve(superblock, words, 0) }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn fh_to_parent(
        superblock: *mut c::super_block,
        words: *mut c::fid,
        len: c_int,
        kind: c_int,
    ) -> *mut c::dentry {
        if len < 2 * WORDS || kind != WITH_PARENT {
            return ptr::null_mut();
        }
        // SAFETY: By the contract, and the length has been checked.
        unsafe { Self::resolve(superblock, words, 1) }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn get_parent(child: *mut c::dentry) -> *mut c::dentry {
        // SAFETY: By the contract, the dentry is positive and held.
        Self::dentry(F::parent(unsafe {
            Inode::from_raw(c::zrofs_d_inode(child))
        }))
    }
}
