// SPDX-License-Identifier: GPL-2.0

//! Options and mounting: `fs_context_operations`.

use core::marker::PhantomData;

use kernel::error::{from_result, to_result};
use kernel::ffi::c_int;
use kernel::prelude::*;

use super::state::State;
use crate::sys::device::{Descriptor, Device, Handle};
use crate::sys::vfs::context::{Context, NewSuperBlock};
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::superblock::SuperBlock;
use crate::sys::{c, cstr, empty_table, errno};

/// What a context has been told. Anyone in a user namespace can make one, so all of it is charged.
struct Request<F: FileSystem> {
    options: F::Options,
    /// The source, if it came as an open file. The context then has that file's path as its source.
    descriptor: Option<Descriptor>,
}

struct Operations<F>(PhantomData<F>);

/// # Safety
///
/// `context` is new.
pub(super) unsafe extern "C" fn init_fs_context<F: FileSystem>(
    context: *mut c::fs_context,
) -> c_int {
    from_result(|| {
        let request = Request::<F> {
            options: F::Options::default(),
            descriptor: None,
        };
        let request = KBox::new(request, GFP_KERNEL_ACCOUNT)?;
        // SAFETY: By the contract. The private pointer is this box until `free`.
        unsafe {
            (*context).fs_private = KBox::into_raw(request).cast();
            (*context).ops = Operations::<F>::TABLE;
        }
        Ok(0)
    })
}

impl<F: FileSystem> Operations<F> {
    const TABLE: &'static c::fs_context_operations = &c::fs_context_operations {
        free: Some(Self::free),
        parse_param: Some(Self::parse_param),
        get_tree: Some(Self::get_tree),
        reconfigure: Some(Self::reconfigure),
        ..empty_table!()
    };

    /// # Safety
    ///
    /// The caller is a callback of this table, and uses the results only while it runs.
    unsafe fn open<'a>(context: *mut c::fs_context) -> (&'a Context, &'a mut Request<F>) {
        // SAFETY: By the contract, `init_fs_context` has stored the request, and no other callback
        // is running.
        unsafe { (&*context.cast(), &mut *(*context).fs_private.cast()) }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn free(context: *mut c::fs_context) {
        // SAFETY: `init_fs_context` stored this box, and the context ends here.
        drop(unsafe { KBox::<Request<F>>::from_raw((*context).fs_private.cast()) });
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn parse_param(
        context: *mut c::fs_context,
        parameter: *mut c::fs_parameter,
    ) -> c_int {
        from_result(|| {
            // SAFETY: By the contract. The key is a C string.
            let ((context, request), key) =
                unsafe { (Self::open(context), cstr::borrow((*parameter).key)) };
            // SAFETY: By the contract, the value is what its type says, and the parameter holds it.
            let value = unsafe {
                match (*parameter).type_() {
                    c::fs_value_is_flag => None,
                    c::fs_value_is_string => {
                        Some(cstr::borrow(c::zrofs_parameter_string(parameter)))
                    }
                    c::fs_value_is_file if key == c"source" => {
                        let file = c::zrofs_get_file(c::zrofs_parameter_file(parameter));
                        request.descriptor = Some(context.name_source(Handle::new(file)?)?);
                        return Ok(0);
                    }
                    _ => return Err(ENOPARAM),
                }
            };
            let key = key.to_str().map_err(|_| ENOPARAM)?;
            F::parse_option(context, &mut request.options, key, value)?;
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn get_tree(raw: *mut c::fs_context) -> c_int {
        from_result(|| {
            // SAFETY: By the contract. `fill_super` starts only after the last use of these.
            let (context, request) = unsafe { Self::open(raw) };
            let Some(source) = context.source() else {
                return Err(context.refuse(format_args!("no source given")));
            };
            let is_block = || {
                Device::is_block(source).inspect_err(|&error| {
                    if error == ENOTBLK {
                        context.refuse(format_args!("the source is {}", Device::why_not(source)));
                    }
                })
            };
            let claim =
                request.descriptor.is_none() && is_block()? && F::claims_device(&request.options);
            // SAFETY: By the contract. The flag comes first, so that the device opens read-only.
            let result = unsafe {
                (*raw).sb_flags |= c::SB_RDONLY;
                match claim {
                    true => c::get_tree_bdev(raw, Some(Self::fill_super)),
                    false => c::get_tree_nodev(raw, Some(Self::fill_super)),
                }
            };
            // A context cannot be used twice, so `fsconfig(2)` must not be restarted.
            match result == errno::restart().to_errno() {
                true => Err(EINTR),
                false => Ok(result),
            }
        })
    }

    /// # Safety
    ///
    /// Only the VFS calls it, within `get_tree`, with a new superblock.
    unsafe extern "C" fn fill_super(
        raw: *mut c::super_block,
        context: *mut c::fs_context,
    ) -> c_int {
        from_result(|| {
            // SAFETY: By the contract.
            let ((context, request), state) = unsafe { (Self::open(context), State::<F>::get()) };
            // SAFETY: By the contract. Without a `backing_dev_info` there is no readahead.
            unsafe {
                if (*raw).s_bdev.is_null() {
                    to_result(c::super_setup_bdi(raw))?;
                }
            }
            let new = NewSuperBlock {
                raw,
                descriptor: request.descriptor.as_ref(),
                dax: &state.dax,
                context,
            };
            let opened = F::mount(&state.shared, &new, &mut request.options)?;
            // SAFETY: By the contract.
            unsafe { SuperBlock::fill(raw, opened) }?;
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn reconfigure(raw: *mut c::fs_context) -> c_int {
        from_result(|| {
            // SAFETY: By the contract. A remount's context has the root of one of our superblocks.
            let ((context, request), superblock) = unsafe {
                (*raw).sb_flags |= c::SB_RDONLY;
                (
                    Self::open(raw),
                    SuperBlock::<F>::from_raw((*(*raw).root).d_sb),
                )
            };
            superblock.remount(context, &request.options)?;
            Ok(0)
        })
    }
}
