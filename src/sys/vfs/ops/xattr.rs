// SPDX-License-Identifier: GPL-2.0

//! Xattr handlers and POSIX ACLs.

use core::ffi::CStr;
use core::marker::PhantomData;
use core::ptr;

use kernel::error::from_result;
use kernel::ffi::{c_char, c_int, c_void};
use kernel::prelude::*;

use crate::sys::memory::stale_slice;
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::Inode;
use crate::sys::vfs::replies::NameList;
use crate::sys::{c, cstr, empty_table, errno};

/// # Safety
///
/// `buffer` is null, or writable for `size` bytes and not otherwise used for `'a`.
unsafe fn optional_buffer<'a>(buffer: *mut u8, size: usize) -> &'a mut [u8] {
    match buffer.is_null() {
        true => &mut [],
        // SAFETY: By the contract.
        false => unsafe { stale_slice(buffer, size) },
    }
}

pub(super) struct Operations<F>(PhantomData<F>);

impl<F: FileSystem> Operations<F> {
    pub(super) const HANDLERS: &'static [*const c::xattr_handler] = &[
        ptr::from_ref(const { &Self::handler(c"user.") }),
        ptr::from_ref(const { &Self::handler(c"trusted.") }),
        ptr::from_ref(const { &Self::handler(c"security.") }),
        // Before `get_inode_acl`, `getxattr` reached an ACL only through these.
        #[cfg(all(CONFIG_FS_POSIX_ACL, not(has_get_inode_acl)))]
        ptr::addr_of!(c::posix_acl_access_xattr_handler),
        #[cfg(all(CONFIG_FS_POSIX_ACL, not(has_get_inode_acl)))]
        ptr::addr_of!(c::posix_acl_default_xattr_handler),
        ptr::null(),
    ];

    const fn handler(prefix: &'static CStr) -> c::xattr_handler {
        c::xattr_handler {
            prefix: cstr::pointer(prefix),
            get: Some(Self::get),
            ..empty_table!()
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through a handler.
    unsafe extern "C" fn get(
        handler: *const c::xattr_handler,
        _: *mut c::dentry,
        inode: *mut c::inode,
        suffix: *const c_char,
        buffer: *mut c_void,
        size: usize,
    ) -> c_int {
        // SAFETY: By the contract. The suffix points into the full name, a C string.
        let (inode, name, value) = unsafe {
            (
                Inode::<F>::from_raw(inode),
                cstr::borrow(c::xattr_full_name(handler, suffix)),
                optional_buffer(buffer.cast(), size),
            )
        };
        from_result(|| match F::get_xattr(inode, name.to_bytes(), value)? {
            None => Err(errno::no_data()),
            Some(len) if len > value.len() && !value.is_empty() => Err(ERANGE),
            Some(len) => c_int::try_from(len).map_err(|_| E2BIG),
        })
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through an inode's table.
    pub(super) unsafe extern "C" fn listxattr(
        dentry: *mut c::dentry,
        buffer: *mut c_char,
        size: usize,
    ) -> isize {
        // SAFETY: By the contract.
        let (inode, buffer) = unsafe {
            let inode = Inode::<F>::from_raw(c::zrofs_d_inode(dentry));
            (inode, optional_buffer(buffer, size))
        };
        from_result(|| {
            let mut names = NameList { buffer, len: 0 };
            F::list_xattrs(inode, &mut names)?;
            isize::try_from(names.len).map_err(|_| E2BIG)
        })
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through an inode's table.
    #[cfg(CONFIG_FS_POSIX_ACL)]
    pub(super) unsafe extern "C" fn get_inode_acl(
        inode: *mut c::inode,
        kind: c_int,
        rcu: bool,
    ) -> *mut c::posix_acl {
        /// The longest value that an xattr can have.
        const XATTR_SIZE_MAX: usize = 1 << 16;

        if rcu {
            return ECHILD.to_ptr();
        }
        // SAFETY: By the contract; outside RCU, the caller holds the inode.
        let inode = unsafe { Inode::<F>::from_raw(inode) };
        let name: &[u8] = match kind as u32 {
            c::ACL_TYPE_DEFAULT => b"system.posix_acl_default",
            _ => b"system.posix_acl_access",
        };
        let read = || {
            let len = match F::get_xattr(inode, name, &mut [])? {
                None => return Ok(ptr::null_mut()),
                Some(len @ ..=XATTR_SIZE_MAX) => len,
                Some(_) => return Err(E2BIG),
            };
            let mut value = KVVec::from_elem(0, len, GFP_KERNEL)?;
            if F::get_xattr(inode, name, &mut value)? != Some(len) {
                return Err(EIO);
            }
            // SAFETY: The pointer and the length are a slice's.
            Ok(unsafe { c::zrofs_posix_acl_from_xattr(value.as_ptr().cast(), len) })
        };
        read().unwrap_or_else(Error::to_ptr)
    }
}
