// SPDX-License-Identifier: GPL-2.0

//! A stand-in for the part of the `kernel` crate that zrofs uses, for kernels that do not provide
//! that crate. What it documents has the real one's path and signature, so no other file can tell.
//!
//! | Module | Job |
//! |---|---|
//! | `alloc` | fallible boxes and vectors |
//! | `sync` | `Arc` and locks |
//! | `init`, `macros.rs` | making a pinned value in place |
//! | `error` | errnos |
//! | `module`, `print` | loading and unloading; messages and panics |
//! | `ffi`, `ioctl`, `page`, `types` | C's types and constants |
//! | `division` | what 32-bit ARM's compiler calls to divide 64-bit numbers |
//! | `shim.c`, `c` | inline functions and macros; generated bindings |
//! | `Kbuild.include`, `compiler_builtins.rs` | building `core`, this crate and the module as one object |

#![no_std]

pub mod alloc;
#[cfg(CONFIG_ARM)]
mod division;
pub mod error;
pub mod init;
pub mod ioctl;
#[doc(hidden)]
pub mod module;
#[doc(hidden)]
pub mod print;
pub mod sync;
pub mod types;

pub use module::{Module, ThisModule};

#[allow(
    clippy::all,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    non_camel_case_types,
    non_upper_case_globals,
    unreachable_pub
)]
mod c {
    include!(env!("ZROFS_STANDIN_BINDINGS"));
}

/// C's types as the kernel has them: `char` is unsigned, and `long` is as wide as a pointer.
#[allow(missing_docs, non_camel_case_types)]
pub mod ffi {
    pub use core::ffi::{
        c_int, c_longlong, c_schar, c_short, c_uchar, c_uint, c_ulonglong, c_ushort, c_void,
    };

    pub type c_char = u8;
    pub type c_long = isize;
    pub type c_ulong = usize;
}

/// Pages of memory.
pub mod page {
    /// Bytes in a page.
    pub const PAGE_SIZE: usize = crate::c::PAGE_SIZE;
}

/// What nearly every file wants.
pub mod prelude {
    pub use core::pin::Pin;

    pub use macros::pin_data;

    pub use crate::alloc::flags::*;
    pub use crate::alloc::{KBox, KVBox, KVVec, KVec};
    pub use crate::error::code::*;
    pub use crate::error::{Error, Result};
    pub use crate::init::{InPlaceInit, PinInit};
    pub use crate::{module, pin_init, pr_info, ThisModule};
}
