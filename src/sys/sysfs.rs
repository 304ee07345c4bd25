// SPDX-License-Identifier: GPL-2.0

//! A directory of features under `/sys/fs`.

use core::ffi::CStr;
use core::ptr::NonNull;

use kernel::error::to_result;
use kernel::ffi::c_char;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::log::Line;
use super::{c, cstr};

/// A sysfs directory. Dropping it removes its files, and waits for their readers.
///
/// # Invariants
///
/// This value owns a reference to the kobject.
struct Directory(NonNull<c::kobject>);

impl Directory {
    /// Makes a directory in `parent`, or in `/sys/fs`.
    fn new(name: &CStr, parent: Option<&Self>) -> Result<Self> {
        // SAFETY: `fs_kobj` is set once, during boot.
        let parent = parent.map_or(unsafe { c::fs_kobj }, |parent| parent.0.as_ptr());
        // SAFETY: The name is a C string, which is copied, and the parent is alive.
        let kobject = unsafe { c::kobject_create_and_add(cstr::pointer(name), parent) };
        NonNull::new(kobject).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The release may come later, so the name is given up first.
        unsafe {
            c::kobject_del(self.0.as_ptr());
            c::kobject_put(self.0.as_ptr());
        }
    }
}

/// `/sys/fs/NAME/features`, with a file that says `supported` for each of `N` features.
pub(crate) struct Features<const N: usize> {
    // First, as its files point to the attributes.
    directory: Directory,
    attributes: KBox<[Opaque<c::kobj_attribute>; N]>,
    _parent: Directory,
}

// SAFETY: Kobjects may be dropped on any thread, and only sysfs looks at the attributes.
unsafe impl<const N: usize> Send for Features<N> {}
// SAFETY: A shared reference allows nothing.
unsafe impl<const N: usize> Sync for Features<N> {}

impl<const N: usize> Features<N> {
    /// Adds the directories and the files.
    pub(crate) fn new(filesystem: &CStr, names: [&'static CStr; N]) -> Result<Self> {
        let parent = Directory::new(filesystem, None)?;
        let attributes = names.map(|name| {
            let mut attribute = c::kobj_attribute::default();
            // SAFETY: These only set fields, and the name is static.
            unsafe {
                c::zrofs_attribute_init(&mut attribute.attr, cstr::pointer(name), 0o444);
                c::zrofs_kobj_attr_set_show(&mut attribute, Some(show_supported));
            }
            Opaque::new(attribute)
        });
        let this = Self {
            directory: Directory::new(c"features", Some(&parent))?,
            attributes: KBox::new(attributes, GFP_KERNEL)?,
            _parent: parent,
        };
        for attribute in this.attributes.iter() {
            let directory = this.directory.0.as_ptr();
            // SAFETY: `attr` is the attribute's first field. It stays in its box for longer than
            // the directory.
            to_result(unsafe { c::zrofs_sysfs_create_file(directory, attribute.get().cast()) })?;
        }
        Ok(this)
    }
}

/// # Safety
///
/// `page` is writable for a page.
unsafe extern "C" fn show_supported(
    _: *mut c::kobject,
    _: *mut c::kobj_attribute,
    page: *mut c_char,
) -> isize {
    // SAFETY: By the contract.
    unsafe { Line::of(format_args!("supported\n")).copy_to(page) as isize }
}
