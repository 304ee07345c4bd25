// SPDX-License-Identifier: GPL-2.0

//! The files of each mount's folder in sysfs.

use core::ptr;
use core::slice;

use kernel::error::{from_result, to_result};
use kernel::ffi::c_char;
use kernel::prelude::*;
use kernel::types::Opaque;

use crate::sys::vfs::filesystem::{FileSystem, SysfsFile};
use crate::sys::vfs::folder::{Folder, Subsystem};
use crate::sys::vfs::superblock::SuperBlock;
use crate::sys::{c, cstr, empty_table};

/// One file, in all folders. A text file uses only the `attr` that `raw` starts with.
#[repr(C)]
struct Attribute<F: 'static> {
    raw: Opaque<c::bin_attribute>,
    file: &'static SysfsFile<F>,
}

/// A binary file's attribute, which newer kernels pass as `const`.
trait BinaryAttribute {
    fn get(self) -> *const c::bin_attribute;
}

impl BinaryAttribute for *const c::bin_attribute {
    fn get(self) -> *const c::bin_attribute {
        self
    }
}

impl BinaryAttribute for *mut c::bin_attribute {
    fn get(self) -> *const c::bin_attribute {
        self
    }
}

/// `/sys/fs/NAME`, and the files that each folder there has.
pub(super) struct Sysfs<F: 'static> {
    subsystem: Subsystem,
    attributes: KVec<Attribute<F>>,
}

impl<F: FileSystem> Sysfs<F> {
    const KIND: &'static c::kobj_type = &c::kobj_type {
        release: Some(Folder::release),
        sysfs_ops: &c::sysfs_ops {
            show: Some(Self::show),
            store: Some(Self::store),
        },
        ..empty_table!()
    };

    pub(super) fn new() -> Result<Self> {
        let mut attributes = KVec::new();
        for (name, file) in F::SYSFS {
            let mut raw = c::bin_attribute::default();
            let mode = match file {
                SysfsFile::Shown(_) => 0o444,
                SysfsFile::Switch(..) => 0o644,
                SysfsFile::Binary(Some(_), _) => 0o600,
                SysfsFile::Binary(None, _) => 0o200,
            };
            // SAFETY: This only sets fields, and the name is static.
            unsafe { c::zrofs_attribute_init(&mut raw.attr, cstr::pointer(name), mode) };
            raw.read = Some(Self::read);
            raw.write = Some(Self::write);
            let raw = Opaque::new(raw);
            attributes.push(Attribute { raw, file }, GFP_KERNEL)?;
        }
        Ok(Self {
            subsystem: Subsystem::new(F::NAME)?,
            attributes,
        })
    }

    /// Adds a mount's folder, and tells udev.
    ///
    /// # Safety
    ///
    /// The result is dropped before `self`, and before the superblock's inodes are evicted.
    pub(super) unsafe fn publish(&self, superblock: &SuperBlock<F>) -> Result<Folder> {
        // SAFETY: By the contract, and `KIND` has that `release`.
        let folder = unsafe { Folder::new(&self.subsystem, Self::KIND, superblock.as_raw()) }?;
        for attribute in self.attributes.iter() {
            let raw = ptr::from_ref(attribute);
            // SAFETY: By the contract, the attribute outlives the folder. It starts with both types.
            to_result(unsafe {
                match attribute.file {
                    SysfsFile::Binary(..) => {
                        c::zrofs_sysfs_create_bin_file(folder.as_raw(), raw.cast())
                    }
                    _ => c::zrofs_sysfs_create_file(folder.as_raw(), raw.cast()),
                }
            })?;
        }
        // SAFETY: The kobject has been added. The mount does not depend on anyone hearing of it.
        unsafe { c::kobject_uevent(folder.as_raw(), c::KOBJ_ADD) };
        Ok(folder)
    }

    /// # Safety
    ///
    /// The arguments are those of a callback of one of these files, which runs for all of `'a`.
    unsafe fn open<'a, A>(
        kobject: *mut c::kobject,
        attribute: *const A,
    ) -> (&'a SuperBlock<F>, &'static SysfsFile<F>) {
        // SAFETY: By the contracts of this and of `publish`. Dropping the folder waits for the call.
        unsafe {
            let superblock = SuperBlock::from_raw(Folder::superblock(kobject));
            (superblock, (*attribute.cast::<Attribute<F>>()).file)
        }
    }

    /// # Safety
    ///
    /// Only sysfs calls it, through the table.
    unsafe extern "C" fn show(
        kobject: *mut c::kobject,
        attribute: *mut c::attribute,
        page: *mut c_char,
    ) -> isize {
        // SAFETY: By the contract.
        match unsafe { Self::open(kobject, attribute) } {
            // SAFETY: By the contract, the page is writable.
            (superblock, SysfsFile::Shown(show) | SysfsFile::Switch(show, _)) => unsafe {
                show(superblock).copy_to(page) as isize
            },
            _ => EINVAL.to_errno() as isize,
        }
    }

    /// # Safety
    ///
    /// Only sysfs calls it, through the table.
    unsafe extern "C" fn store(
        kobject: *mut c::kobject,
        attribute: *mut c::attribute,
        bytes: *const c_char,
        len: usize,
    ) -> isize {
        // SAFETY: By the contract, and sysfs has copied that many bytes from the writer.
        let (opened, bytes) = unsafe {
            (
                Self::open(kobject, attribute),
                slice::from_raw_parts(bytes.cast(), len),
            )
        };
        from_result(|| {
            let (superblock, SysfsFile::Switch(_, set)) = opened else {
                return Err(EINVAL);
            };
            match bytes {
                b"0" | b"0\n" => set(superblock, false)?,
                b"1" | b"1\n" => set(superblock, true)?,
                _ => return Err(EINVAL),
            }
            Ok(len as isize)
        })
    }

    /// # Safety
    ///
    /// Only sysfs calls it, through the attribute.
    unsafe extern "C" fn read(
        _: *mut c::file,
        kobject: *mut c::kobject,
        attribute: impl BinaryAttribute,
        buffer: *mut c_char,
        offset: i64,
        len: usize,
    ) -> isize {
        // SAFETY: By the contract. The buffer has `len` bytes, which are ours for the call.
        let (opened, buffer) = unsafe {
            buffer.write_bytes(0, len);
            (
                Self::open(kobject, attribute.get()),
                slice::from_raw_parts_mut(buffer.cast(), len),
            )
        };
        from_result(|| match opened {
            (superblock, SysfsFile::Binary(Some(read), _)) => {
                Ok(read(superblock, offset.try_into()?, buffer)?.min(len) as isize)
            }
            _ => Err(EINVAL),
        })
    }

    /// # Safety
    ///
    /// Only sysfs calls it, through the attribute.
    unsafe extern "C" fn write(
        _: *mut c::file,
        kobject: *mut c::kobject,
        attribute: impl BinaryAttribute,
        bytes: *mut c_char,
        offset: i64,
        len: usize,
    ) -> isize {
        // SAFETY: By the contract, and sysfs has copied that many bytes from the writer.
        let (opened, bytes) = unsafe {
            (
                Self::open(kobject, attribute.get()),
                slice::from_raw_parts(bytes.cast(), len),
            )
        };
        from_result(|| match opened {
            (superblock, SysfsFile::Binary(_, write)) => {
                write(superblock, offset.try_into()?, bytes).map(|()| len as isize)
            }
            _ => Err(EINVAL),
        })
    }
}
