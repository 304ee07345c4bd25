// SPDX-License-Identifier: GPL-2.0

//! `inode_operations`.

use core::marker::PhantomData;
use core::ptr;

use kernel::error::{from_result, to_result};
use kernel::ffi::{c_int, c_uint};

use super::xattr;
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::{Inode, InodeRef};
use crate::sys::vfs::replies::ExtentMap;
use crate::sys::{c, empty_table};

pub(super) struct Operations<F>(PhantomData<F>);

impl<F: FileSystem> Operations<F> {
    const COMMON: c::inode_operations = c::inode_operations {
        getattr: Some(Self::getattr),
        listxattr: Some(xattr::Operations::<F>::listxattr),
        #[cfg(all(CONFIG_FS_POSIX_ACL, has_get_inode_acl))]
        get_inode_acl: Some(xattr::Operations::<F>::get_inode_acl),
        #[cfg(all(CONFIG_FS_POSIX_ACL, not(has_get_inode_acl)))]
        get_acl: Some(xattr::Operations::<F>::get_inode_acl),
        ..empty_table!()
    };
    pub(super) const SPECIAL: &'static c::inode_operations = &Self::COMMON;
    pub(super) const FILE: &'static c::inode_operations = &c::inode_operations {
        fiemap: Some(Self::fiemap),
        ..Self::COMMON
    };
    pub(super) const DIRECTORY: &'static c::inode_operations = &c::inode_operations {
        lookup: Some(Self::lookup),
        ..Self::COMMON
    };
    pub(super) const SYMLINK: &'static c::inode_operations = &c::inode_operations {
        get_link: Some(c::page_get_link),
        ..Self::COMMON
    };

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
                Inode::<F>::from_raw(directory),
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
    /// Only the VFS calls it, through the table. That says what type a mount's idmapping has.
    unsafe extern "C" fn getattr<Idmap>(
        idmap: *mut Idmap,
        path: *const c::path,
        stat: *mut c::kstat,
        wanted: u32,
        _flags: c_uint,
    ) -> c_int {
        // SAFETY: By the contract.
        unsafe {
            let raw = c::zrofs_path_inode(path);
            let inode = Inode::<F>::from_raw(raw);
            c::zrofs_generic_fillattr(idmap.cast(), wanted, raw, stat);
            // `i_ino` may have only 32 bits.
            (*stat).ino = F::number(inode);
            (*stat).attributes_mask |=
                u64::from(c::STATX_ATTR_COMPRESSED | c::STATX_ATTR_IMMUTABLE);
            (*stat).attributes |= u64::from(*inode.attributes.get());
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
            let inode = unsafe { Inode::<F>::from_raw(raw) };
            F::extents(inode, &mut ExtentMap { info, range })?;
            Ok(0)
        })
    }
}
