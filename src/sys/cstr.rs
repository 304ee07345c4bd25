// SPDX-License-Identifier: GPL-2.0

//! C strings. The kernel's `char` is unsigned and `core`'s may not be, and only newer kernels have
//! these conversions themselves.

use core::ffi::CStr;

use kernel::ffi::c_char;

pub(super) const fn pointer(text: &CStr) -> *const c_char {
    text.to_bytes_with_nul().as_ptr()
}

/// # Safety
///
/// `text` is a C string that does not change for `'a`.
#[allow(clippy::disallowed_methods)]
pub(super) unsafe fn borrow<'a>(text: *const c_char) -> &'a CStr {
    // SAFETY: By the contract.
    unsafe { CStr::from_ptr(text.cast()) }
}
