// SPDX-License-Identifier: GPL-2.0

//! Module parameters. `shim.c` declares them, as Linux 6.12 cannot do that in Rust.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::error::code::EINVAL;
use kernel::ffi::{c_char, c_int, c_void};

use super::{c, cstr};

static KERNEL_INFLATE: AtomicBool = AtomicBool::new(false);

/// Whether `inflate=kernel` is in force.
pub(crate) fn kernel_inflate() -> bool {
    KERNEL_INFLATE.load(Ordering::Relaxed)
}

/// Whether `aliases=1` was given.
pub(crate) fn aliases() -> bool {
    // SAFETY: The parameter is read-only, so it was last written before the module's `init`.
    unsafe { c::zrofs_aliases }
}

/// # Safety
///
/// `value` is a C string.
#[no_mangle]
unsafe extern "C" fn zrofs_set_inflate(value: *const c_char, _: *const c_void) -> c_int {
    // SAFETY: By the contract.
    let use_kernel = match unsafe { cstr::borrow(value) }.to_bytes() {
        b"fast" | b"fast\n" => false,
        b"kernel" | b"kernel\n" if cfg!(CONFIG_ZLIB_INFLATE) => true,
        _ => return EINVAL.to_errno(),
    };
    KERNEL_INFLATE.store(use_kernel, Ordering::Relaxed);
    0
}

/// # Safety
///
/// `page` is writable for a page.
#[no_mangle]
unsafe extern "C" fn zrofs_get_inflate(page: *mut c_char, _: *const c_void) -> c_int {
    let name = if kernel_inflate() {
        "kernel\n"
    } else {
        "fast\n"
    };
    // SAFETY: By the contract.
    unsafe { super::log::Line::of(format_args!("{name}")).copy_to(page) as c_int }
}
