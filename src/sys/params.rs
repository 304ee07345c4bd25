// SPDX-License-Identifier: GPL-2.0

//! Module parameters. `shim.c` declares them, as Linux 6.12 cannot do that in Rust.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::error::code::EINVAL;
use kernel::ffi::{c_char, c_int};

use super::{c, cstr, empty_table};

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

/// A table, so that the compiler checks the callbacks' types. Under kCFI a wrong one traps.
#[export_name = "zrofs_inflate_ops"]
static INFLATE_OPERATIONS: c::kernel_param_ops = c::kernel_param_ops {
    set: Some(set_inflate),
    get: Some(get_inflate),
    ..empty_table!()
};

/// # Safety
///
/// `value` is a C string.
unsafe extern "C" fn set_inflate(value: *const c_char, _: *const c::kernel_param) -> c_int {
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
unsafe extern "C" fn get_inflate(page: *mut c_char, _: *const c::kernel_param) -> c_int {
    let name = if kernel_inflate() {
        "kernel\n"
    } else {
        "fast\n"
    };
    // SAFETY: By the contract.
    unsafe { super::log::Line::of(format_args!("{name}")).copy_to(page) as c_int }
}
