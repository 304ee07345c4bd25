// SPDX-License-Identifier: GPL-2.0

//! A regular file that is being opened.

use core::marker::PhantomData;

use kernel::error::from_err_ptr;
use kernel::prelude::*;

use crate::sys::{c, cstr};

/// A `struct file` on its way through `open`.
///
/// # Invariants
///
/// The file has its path and its flags, and is alive for `'a`.
pub(crate) struct Opening<'a>(*mut c::file, PhantomData<&'a ()>);

impl Opening<'_> {
    /// # Safety
    ///
    /// `file` meets the invariant.
    pub(super) unsafe fn from_raw(file: *mut c::file) -> Self {
        Self(file, PhantomData)
    }

    /// Whether `execve` is opening it. Overlayfs passes that on.
    pub(crate) fn is_program(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { (*self.0).f_flags & c::FMODE_EXEC_FLAG != 0 }
    }

    /// Calls `visit` with the file's path from the root of its filesystem.
    pub(crate) fn with_path(&self, visit: impl FnOnce(&[u8])) -> Result {
        let mut buffer = KVec::from_elem(0, c::PATH_MAX as usize, GFP_KERNEL)?;
        // SAFETY: By the invariant, and the buffer has that many bytes. The result is an error
        // pointer, or a C string in the buffer.
        let path = unsafe {
            let dentry = c::zrofs_file_dentry(self.0);
            let path = c::dentry_path_raw(dentry, buffer.as_mut_ptr(), c::PATH_MAX as i32);
            cstr::borrow(from_err_ptr(path)?)
        };
        visit(path.to_bytes());
        Ok(())
    }
}
