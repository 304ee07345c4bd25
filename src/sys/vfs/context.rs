// SPDX-License-Identifier: GPL-2.0

//! A mount that is being made.

use core::ffi::CStr;
use core::fmt;

use kernel::prelude::*;
use kernel::types::Opaque;

use super::superblock::device_number;
use crate::sys::device::{Block, BlockHandle, Descriptor, Device, Handle};
use crate::sys::log::Line;
use crate::sys::{c, cstr, dax};

/// A mount or remount in progress.
///
/// # Invariants
///
/// A reference exists only within a callback on this context, which the VFS serialises.
#[repr(transparent)]
pub(crate) struct Context(Opaque<c::fs_context>);

impl Context {
    /// What is being mounted.
    pub(crate) fn source(&self) -> Option<&CStr> {
        // SAFETY: By the invariant. The source is null or a C string that the context owns.
        unsafe {
            let source = (*self.0.get()).source;
            (!source.is_null()).then(|| cstr::borrow(source))
        }
    }

    /// Makes the path of `file` the source.
    pub(super) fn name_source(&self, file: Handle) -> Result<Descriptor> {
        if self.source().is_some() {
            return Err(self.refuse(format_args!("more than one source")));
        }
        // SAFETY: By the invariant, and there is no source to be borrowed. The context frees it.
        unsafe { (*self.0.get()).source = file.copy_name()?.as_ptr() };
        Ok(Descriptor::new(file))
    }

    /// The name that the filesystem was asked for by.
    pub(crate) fn type_name(&self) -> &CStr {
        // SAFETY: By the invariant. The context holds its type, whose name is static.
        unsafe { cstr::borrow((*(*self.0.get()).fs_type).name) }
    }

    /// Whether the caller is only trying one filesystem after another.
    pub(crate) fn is_silent(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { (*self.0.get()).sb_flags & c::SB_SILENT != 0 }
    }

    /// Whether the caller can read what [`refuse`](Self::refuse) says. If not, as with `mount(2)`,
    /// it goes to the kernel log.
    pub(crate) fn has_log(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { !(*self.0.get()).log.log.is_null() }
    }

    /// Tells the caller why the mount fails, and returns `EINVAL`. The VFS adds the type's name.
    #[cold]
    pub(crate) fn refuse(&self, text: fmt::Arguments<'_>) -> Error {
        let line = Line::of(text);
        // SAFETY: By the invariant; the line is a C string, and is copied.
        unsafe { c::zrofs_errorfc(self.0.get(), line.as_ptr()) };
        EINVAL
    }

    /// Tells the caller what is amiss with a mount that goes on.
    #[cold]
    pub(crate) fn warn(&self, text: fmt::Arguments<'_>) {
        // SAFETY: By the invariant; the line is a C string, and is copied.
        unsafe { c::zrofs_warnfc(self.0.get(), Line::of(text).as_ptr()) };
    }
}

/// A superblock that has no filesystem yet.
///
/// # Invariants
///
/// It exists only within `fill_super`.
pub(crate) struct NewSuperBlock<'a> {
    pub(super) raw: *mut c::super_block,
    pub(super) descriptor: Option<&'a Descriptor>,
    /// Where a mount with DAX enters its devices.
    pub(crate) dax: &'a dax::Registry,
    /// The mount that is making it.
    pub(crate) context: &'a Context,
}

impl NewSuperBlock<'_> {
    /// Opens the source.
    pub(crate) fn device(&self) -> Result<Device> {
        if let Some(descriptor) = self.descriptor {
            return Device::reopen(descriptor);
        }
        // SAFETY: By the invariant, the superblock is alive.
        unsafe {
            match (*self.raw).s_bdev.is_null() {
                true => Device::open(self.context.source().ok_or(EINVAL)?),
                false => Block::new(BlockHandle::of_superblock(self.raw)).map(Device::Block),
            }
        }
    }

    /// The major and minor number of `st_dev`.
    pub(crate) fn device_number(&self) -> (u32, u32) {
        // SAFETY: By the invariant.
        device_number(unsafe { (*self.raw).s_dev })
    }
}
