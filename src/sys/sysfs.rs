// SPDX-License-Identifier: GPL-2.0

//! Directories of counters and flags under `/sys/fs`.

use core::ffi::CStr;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering};

use kernel::error::to_result;
use kernel::ffi::c_char;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::log::Line;
use super::{c, cstr};

/// A sysfs directory.
///
/// # Invariants
///
/// This value owns a reference to the kobject.
pub(crate) struct Directory(NonNull<c::kobject>);

// SAFETY: Kobjects may be used and dropped on any thread.
unsafe impl Send for Directory {}
// SAFETY: sysfs does its own locking.
unsafe impl Sync for Directory {}

impl Directory {
    /// Makes a directory in `parent`, or in `/sys/fs`.
    pub(crate) fn new(name: &Line, parent: Option<&Self>) -> Result<Self> {
        // SAFETY: `fs_kobj` is set once, during boot.
        let parent = parent.map_or(unsafe { c::fs_kobj }, |parent| parent.0.as_ptr());
        // SAFETY: The name is a C string, which is copied, and the parent is alive.
        let kobject = unsafe { c::kobject_create_and_add(name.as_ptr(), parent) };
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

#[repr(C)]
struct Counter {
    attribute: Opaque<c::kobj_attribute>,
    value: AtomicU64,
}

/// A directory with a file for each of `N` counters.
///
/// # Invariants
///
/// The first `shown` counters are files of the directory.
pub(crate) struct Counters<const N: usize> {
    directory: Directory,
    counters: KBox<[Counter; N]>,
    shown: usize,
}

// SAFETY: Only sysfs looks at the attributes, and the values are atomic.
unsafe impl<const N: usize> Send for Counters<N> {}
// SAFETY: As above.
unsafe impl<const N: usize> Sync for Counters<N> {}

type Show = unsafe extern "C" fn(*mut c::kobject, *mut c::kobj_attribute, *mut c_char) -> isize;

impl<const N: usize> Counters<N> {
    /// Adds the files, each showing 0.
    pub(crate) fn new(directory: Directory, names: [&'static CStr; N]) -> Result<Self> {
        Self::showing(directory, names, show_count)
    }

    fn showing(directory: Directory, names: [&'static CStr; N], show: Show) -> Result<Self> {
        let counters = names.map(|name| {
            let mut attribute = c::kobj_attribute::default();
            // SAFETY: This only sets fields, and the name is static.
            unsafe { c::zrofs_kobj_attr_init(&mut attribute, cstr::pointer(name), Some(show)) };
            Counter {
                attribute: Opaque::new(attribute),
                value: AtomicU64::new(0),
            }
        });
        let mut this = Self {
            directory,
            counters: KBox::new(counters, GFP_KERNEL)?,
            shown: 0,
        };
        for counter in this.counters.iter() {
            // SAFETY: `attr` is the attribute's first field. It stays in its box until `drop` has
            // removed the file.
            to_result(unsafe {
                c::zrofs_sysfs_create_file(
                    this.directory.0.as_ptr(),
                    counter.attribute.get().cast(),
                )
            })?;
            this.shown += 1;
        }
        Ok(this)
    }

    /// Adds to a counter.
    #[inline]
    pub(crate) fn add(&self, counter: usize, amount: u64) {
        if let Some(counter) = self.counters.get(counter) {
            counter.value.fetch_add(amount, Ordering::Relaxed);
        }
    }
}

impl<const N: usize> Drop for Counters<N> {
    fn drop(&mut self) {
        for counter in self.counters.iter().take(self.shown) {
            // SAFETY: By the invariant. The call waits for any `show` that is running.
            unsafe {
                c::zrofs_sysfs_remove_file(
                    self.directory.0.as_ptr(),
                    counter.attribute.get().cast(),
                )
            }
        }
    }
}

/// # Safety
///
/// `attribute` is the first field of a live [`Counter`], and `page` is writable for a page.
unsafe extern "C" fn show_count(
    _: *mut c::kobject,
    attribute: *mut c::kobj_attribute,
    page: *mut c_char,
) -> isize {
    // SAFETY: By the contract.
    let value = unsafe { &*attribute.cast::<Counter>() }
        .value
        .load(Ordering::Relaxed);
    // SAFETY: By the contract.
    unsafe { Line::of(format_args!("{value}\n")).copy_to(page) as isize }
}

/// `/sys/fs/NAME/features`, with a file that says `supported` for each of `N` features.
pub(crate) struct Features<const N: usize> {
    _files: Counters<N>,
    _parent: Directory,
}

impl<const N: usize> Features<N> {
    /// Adds the directories and the files.
    pub(crate) fn new(filesystem: &str, names: [&'static CStr; N]) -> Result<Self> {
        let parent = Directory::new(&Line::of(format_args!("{filesystem}")), None)?;
        let directory = Directory::new(&Line::of(format_args!("features")), Some(&parent))?;
        Ok(Self {
            _files: Counters::showing(directory, names, show_supported)?,
            _parent: parent,
        })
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
