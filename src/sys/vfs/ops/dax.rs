// SPDX-License-Identifier: GPL-2.0

//! Files that are read and mapped straight from their device.
//!
//! `fs/dax.c` serves the pages that lie there whole. The others, such as a tail or the compressed
//! data of a program that executes in place, come from a page cache beside the file's mapping.

use core::marker::PhantomData;

use kernel::error::from_result;
use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;

use super::file;
use crate::sys::folio::Filled;
use crate::sys::memory::without_fs_reclaim;
use crate::sys::page_cache::Found;
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::Inode;
use crate::sys::{c, empty_table, task, PAGE};

/// How `iomap_begin` says that a page is not on the device.
const NOT_DIRECT: Error = ENOTBLK;

/// The low bits of an entry in a DAX mapping are flags, and the others a page's frame number.
const ENTRY_FLAGS: u32 = 4;

pub(super) struct Operations<F>(PhantomData<F>);

impl<F: FileSystem> Operations<F> {
    const FILE: &'static c::file_operations = &c::file_operations {
        read_iter: Some(Self::read_iter),
        splice_read: Some(c::copy_splice_read),
        #[cfg(has_mmap_prepare)]
        mmap_prepare: None,
        mmap: Some(Self::mmap),
        ..*file::Operations::<F>::FILE
    };

    /// With no `read_folio`, nobody puts a folio among the mapping's entries.
    const MAPPING: &'static c::address_space_operations = &c::address_space_operations {
        dirty_folio: Some(c::noop_dirty_folio),
        ..empty_table!()
    };

    /// With no `huge_fault`: files may share pages, which must then have one size for all.
    const AREA: &'static c::vm_operations_struct = &c::vm_operations_struct {
        fault: Some(Self::fault),
        ..empty_table!()
    };

    const IOMAP: &'static c::iomap_ops = &c::iomap_ops {
        iomap_begin: Some(Self::iomap_begin),
        ..empty_table!()
    };

    /// # Safety
    ///
    /// `raw` is a new regular file of an `F`, and gets a cache for [`Inode::mapping`].
    pub(super) unsafe fn attach(raw: *mut c::inode) {
        // SAFETY: By the contract.
        unsafe {
            c::zrofs_inode_set_dax(raw);
            c::zrofs_inode_set_fop(raw, Self::FILE);
            (*raw).i_data.a_ops = Self::MAPPING;
        }
    }

    /// # Safety
    ///
    /// Only `fs/dax.c` calls it, through the table. In a fault, it has locked the page's entry.
    unsafe extern "C" fn iomap_begin(
        raw: *mut c::inode,
        position: i64,
        len: i64,
        flags: c_uint,
        iomap: *mut c::iomap,
        _source: *mut c::iomap,
    ) -> c_int {
        from_result(|| {
            // SAFETY: By the contract. The size of a read-only file never changes.
            let (inode, size, iomap) =
                unsafe { (Inode::<F>::from_raw(raw), (*raw).i_size as u64, &mut *iomap) };
            let (position, is_fault) = (position as u64, flags & c::IOMAP_FAULT != 0);
            let start = position - position % PAGE;
            let end = position.saturating_add(len as u64).min(size);
            // A mapping would show what follows the end of the file.
            if position >= size || (is_fault && size - start < PAGE) {
                return Err(NOT_DIRECT);
            }
            let extent = F::dax_extent(inode, start..end)?.ok_or(NOT_DIRECT)?;
            if extent.len < PAGE.min(size - start) {
                return Err(NOT_DIRECT);
            }
            (iomap.offset, iomap.length) = (start as i64, extent.len.min(size - start));
            let Some((device, position)) = extent.place else {
                iomap.type_ = c::IOMAP_HOLE as _;
                return Ok(0);
            };
            // The filesystem holds the device, and outlives its inodes.
            (iomap.dax_dev, iomap.addr) = device.locate(position, iomap.length).ok_or(EIO)?;
            iomap.type_ = c::IOMAP_MAPPED as _;
            // Any page may be another file's too, and the first fault on it must say so. A later
            // one must not, or it would unmap the page from every other process.
            // SAFETY: By the contract, the entry is stable.
            let entry = || unsafe { c::zrofs_dax_entry(raw, (start / PAGE) as usize) };
            if is_fault && entry() >> ENTRY_FLAGS == 0 {
                iomap.flags = c::IOMAP_F_SHARED as _;
            }
            Ok(0)
        })
    }

    /// The page that holds `position`, from the cache.
    fn cached(inode: &Inode<F>, position: u64) -> Result<Filled> {
        let mapping = inode.mapping();
        if let Some(page) = mapping.filled(position) {
            return Ok(page);
        }
        without_fs_reclaim(|| {
            let page = match mapping.lock(position, PAGE)? {
                Found::Filled(page) => page,
                Found::Unfilled(page) => {
                    let reference = page.reference();
                    F::read_folio(inode, page)?;
                    reference
                }
            };
            page.filled().ok_or(EIO)
        })
    }

    /// Reads up to the next page that is not on the device, or else that page. 0 is the end.
    ///
    /// # Safety
    ///
    /// The arguments are those of `read_iter`.
    unsafe fn read_some(request: *mut c::kiocb, target: *mut c::iov_iter) -> Result<isize> {
        // SAFETY: By the contract. An open file holds its inode.
        unsafe {
            let raw = (*(*request).ki_filp).f_inode;
            let (position, size) = ((*request).ki_pos as u64, (*raw).i_size as u64);
            if position >= size || c::zrofs_iov_iter_count(target) == 0 {
                return Ok(0);
            }
            match c::dax_iomap_rw(request, target, Self::IOMAP) {
                done @ 0.. => return Ok(done),
                errno if errno == NOT_DIRECT.to_errno() as isize => {}
                errno => return Err(Error::from_errno(errno as c_int)),
            }
            task::pause()?;
            let page = Self::cached(Inode::from_raw(raw), position)?;
            let bytes = page.narrow(position..size).ok_or(EIO)?;
            match c::zrofs_copy_to_iter(bytes.as_ptr().cast(), bytes.len(), target) {
                0 => Err(EFAULT),
                done => {
                    (*request).ki_pos += done as i64;
                    Ok(done as isize)
                }
            }
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn read_iter(request: *mut c::kiocb, target: *mut c::iov_iter) -> isize {
        let mut done = 0;
        loop {
            // SAFETY: By the contract.
            match unsafe { Self::read_some(request, target) } {
                Err(error) if done == 0 => return error.to_errno() as isize,
                Ok(0) | Err(_) => return done,
                Ok(more) => done += more,
            }
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn mmap(_file: *mut c::file, area: *mut c::vm_area_struct) -> c_int {
        // SAFETY: By the contract. No file here is open for writing, so no shared area is writable.
        unsafe { c::zrofs_vma_set_operations(area, Self::AREA) };
        0
    }

    /// # Safety
    ///
    /// Only the core calls it, through the table.
    unsafe extern "C" fn fault(fault: *mut c::vm_fault) -> c::vm_fault_t {
        let mut errno = 0;
        // SAFETY: By the contract. The area holds its file, and nothing truncates that. The core
        // takes over the page's reference, and locks it.
        unsafe {
            let result = c::zrofs_dax_iomap_fault(fault, &mut errno, Self::IOMAP);
            if errno != NOT_DIRECT.to_errno() {
                return result;
            }
            let inode = Inode::<F>::from_raw(c::zrofs_fault_inode(fault));
            match Self::cached(inode, c::zrofs_fault_index(fault) as u64 * PAGE) {
                Ok(page) => c::zrofs_fault_set_page(fault, page.into_raw()),
                Err(error) => return c::zrofs_vmf_error(error.to_errno()),
            }
        }
        0
    }
}

/// # Safety
///
/// Only the VFS calls it, through the superblock's table.
#[cfg(has_dax_break_layout)]
pub(super) unsafe extern "C" fn evict_inode(raw: *mut c::inode) {
    // SAFETY: By the contract.
    unsafe {
        if c::zrofs_is_dax(raw) {
            c::dax_break_layout_final(raw);
        }
        c::truncate_inode_pages_final(core::ptr::addr_of_mut!((*raw).i_data));
        c::clear_inode(raw);
    }
}
