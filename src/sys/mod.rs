// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over the kernel's C interfaces. All of the module's `unsafe` is here, and so is
//! every difference between kernel versions. Nothing here knows an image format.
//!
//! | Module | Job |
//! |---|---|
//! | `vfs` | registration, and the operation tables that call a [`vfs::FileSystem`] |
//! | `folio`, `page_cache`, `cache` | folios as owned values, how to get them, and page cache of our own |
//! | `landing`, `tag` | writing into locked folios from several threads; the number that a folio can carry |
//! | `device`, `nesting` | reading a block device, flash or a file, which may lie in another image |
//! | `dax` | reading and mapping a device whose bytes are memory |
//! | `codecs` | the kernel's decoders |
//! | `workqueue`, `standby`, `task` | worker threads, those that stand in for them, and the current task |
//! | `account`, `semaphore` | waiting in order for room to lock folios |
//! | `cgroup` | who pays for a read |
//! | `memory`, `env`, `small_vec`, `shrinker` | allocation and reclaim |
//! | `log`, `sysfs`, `trace`, `params`, `errno` | what the administrator sees |
//! | `shim.c`, `compat.h`, `c`, `cstr` | inline functions and macros; what differs between kernels; generated bindings; C strings |

pub(crate) mod account;
pub(crate) mod cache;
pub(crate) mod cgroup;
pub(crate) mod codecs;
mod cstr;
pub(crate) mod dax;
pub(crate) mod device;
pub(crate) mod env;
pub(crate) mod errno;
pub(crate) mod folio;
pub(crate) mod landing;
pub(crate) mod log;
pub(crate) mod memory;
mod nesting;
pub(crate) mod page_cache;
pub(crate) mod params;
mod semaphore;
pub(crate) mod shrinker;
mod small_vec;
pub(crate) mod standby;
pub(crate) mod sysfs;
mod tag;
pub(crate) mod task;
pub(crate) mod trace;
pub(crate) mod vfs;
pub(crate) mod workqueue;

// Newer compilers have the lint, and bindgen makes what it reports.
#[allow(unknown_lints, unnecessary_transmutes)]
#[allow(
    clippy::all,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]
mod c {
    type __kernel_size_t = usize;
    type __kernel_ssize_t = isize;
    type __kernel_ptrdiff_t = isize;

    include!(env!("ZROFS_BINDINGS"));
}

/// Bytes in a page.
pub(crate) const PAGE: u64 = kernel::page::PAGE_SIZE as u64;

/// The most bytes that a mapping can have: 8 EiB, or 16 TiB where a page's index has 32 bits.
pub(crate) const MAX_MAPPING: u64 = c::MAX_LFS_FILESIZE as u64;

/// An operation table with no operations, to be completed with struct update syntax.
macro_rules! empty_table {
    () => {
        // SAFETY: An operation table holds only optional functions, pointers and integers.
        unsafe { core::mem::zeroed() }
    };
}
use empty_table;
