// SPDX-License-Identifier: GPL-2.0

//! Files that are read and mapped straight from their device.
//!
//! They are never read ahead. Their page cache gets only the pages that the device cannot give: a
//! tail, the compressed data of a program that executes in place, or memory that has failed, whose
//! error the block device then reports.
//!
//! They have `S_DAX`, which alone makes the core refuse to pin device memory for long. In such a
//! mapping the core takes value entries for those of `fs/dax.c`. Ours never has any, as reclaim
//! leaves no shadow entries there, and the core handles its folios as in any other mapping.

use core::marker::PhantomData;
use core::ptr::addr_of_mut;

use kernel::error::from_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

use super::state::State;
use super::{address_space, file};
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::Inode;
use crate::sys::{c, empty_table, task, PAGE};

/// A fault also maps the pages after its own, up to a multiple of this. It is the kernel's default
/// for the page cache.
const FAULT_AROUND: u64 = 64 << 10;

/// The most that is copied without a chance to reschedule.
const MAX_COPY: u64 = 1 << 20;

pub(super) struct Operations<F>(PhantomData<F>);

impl<F: FileSystem> Operations<F> {
    const FILE: &'static c::file_operations = &c::file_operations {
        read_iter: Some(Self::read_iter),
        splice_read: Some(c::copy_splice_read),
        #[cfg(has_mmap_prepare)]
        mmap_prepare: None,
        mmap: Some(Self::mmap),
        release: Some(Self::release),
        ..*file::Operations::<F>::FILE
    };

    const MAPPING: &'static c::address_space_operations = &c::address_space_operations {
        readahead: None,
        ..*address_space::Operations::<F>::TABLE
    };

    const AREA: &'static c::vm_operations_struct = &c::vm_operations_struct {
        fault: Some(Self::fault),
        map_pages: Some(Self::map_pages),
        ..empty_table!()
    };

    /// # Safety
    ///
    /// `raw` is a new regular file of an `F`.
    pub(super) unsafe fn attach(raw: *mut c::inode) {
        // SAFETY: By the contract.
        unsafe {
            c::zrofs_inode_set_fop(raw, Self::FILE);
            (*raw).i_data.a_ops = Self::MAPPING;
            (*raw).i_flags |= c::S_DAX;
        }
    }

    /// The core sets the limit only after `open`, so each user of the page cache does this.
    ///
    /// # Safety
    ///
    /// `file` is open.
    unsafe fn stop_readahead(file: *mut c::file) {
        // SAFETY: By the contract. The state is a hint, which the core too writes with no lock.
        unsafe { addr_of_mut!((*c::zrofs_file_ra(file)).ra_pages).write_volatile(0) }
    }

    /// Reads up to the next page that the device cannot give, or else that page. 0 is the end.
    ///
    /// # Safety
    ///
    /// The arguments are those of `read_iter`.
    unsafe fn read_some(request: *mut c::kiocb, target: *mut c::iov_iter) -> Result<isize> {
        // SAFETY: By the contract. An open file holds its inode, whose size never changes.
        unsafe {
            let file = (*request).ki_filp;
            let (position, size) = ((*request).ki_pos as u64, (*(*file).f_inode).i_size as u64);
            let wanted = c::zrofs_iov_iter_count(target);
            let (skip, end) = (
                position % PAGE,
                size.min(position + MAX_COPY.min(wanted as u64)),
            );
            if position >= end {
                return Ok(0);
            }
            let extent = F::dax_extent(Inode::from_raw((*file).f_inode), position - skip..end)?;
            let done = extent.map_or(0, |extent| {
                let len = extent.len.saturating_sub(skip).min(end - position);
                match extent.place {
                    Some((device, start)) => device.copy(start + skip, len, target),
                    None => c::iov_iter_zero(len as usize, target),
                }
            });
            if done != 0 {
                (*request).ki_pos += done as i64;
                return Ok(done as isize);
            }
            // A bad buffer is no reason to copy the device's page into the page cache.
            if c::fault_in_iov_iter_writeable(target, 1) != 0 {
                return Err(EFAULT);
            }
            let held_back = wanted.saturating_sub((PAGE - skip) as usize);
            Self::stop_readahead(file);
            c::zrofs_iov_iter_reexpand(target, wanted - held_back);
            let done = c::filemap_read(request, target, 0);
            c::zrofs_iov_iter_reexpand(target, c::zrofs_iov_iter_count(target) + held_back);
            match done {
                0.. => Ok(done),
                errno => Err(Error::from_errno(errno as c_int)),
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
            // SAFETY: By the contract.
            if unsafe { c::zrofs_iov_iter_count(target) } == 0 || task::pause().is_err() {
                return done;
            }
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn mmap(file: *mut c::file, area: *mut c::vm_area_struct) -> c_int {
        from_result(|| {
            // SAFETY: By the contract, and `release` forgets the file. No file here is open for
            // writing, so no shared area is writable.
            unsafe {
                State::<F>::get().dax.remember(file)?;
                Self::stop_readahead(file);
                c::zrofs_vma_set_mixed_operations(area, Self::AREA);
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn release(_: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: By the contract. Nothing else in this table uses `private_data`.
        unsafe { State::<F>::get().dax.forget(file) };
        0
    }

    /// Maps nothing. The core's would prefer a cached copy to the device's page, and the two have
    /// different futexes. With none at all, each fault would take the whole address space's lock.
    extern "C" fn map_pages(_: *mut c::vm_fault, _: usize, _: usize) -> c::vm_fault_t {
        0
    }

    /// Maps the page of a fault from the device. Returns false if it takes the page cache.
    ///
    /// # Safety
    ///
    /// The caller is the handler of `fault`, in an area that `mmap` has set up.
    unsafe fn map_direct(fault: *mut c::vm_fault) -> Result<bool> {
        let mut at = c::zrofs_fault_view::default();
        // SAFETY: By the contract. The area holds its file, and that its inode and its mount.
        unsafe {
            c::zrofs_fault_view(fault, &mut at);
            let raw = (*c::zrofs_vma_file(at.area)).f_inode;
            let (start, size) = ((at.index as u64).saturating_mul(PAGE), (*raw).i_size as u64);
            // The last page on the device would show what follows the file. And only the core can
            // replace the marker that userfaultfd leaves in an empty entry.
            if start >= size - size % PAGE || at.has_userfaultfd {
                return Ok(false);
            }
            let end = (start + 1)
                .next_multiple_of(FAULT_AROUND)
                .min(size - size % PAGE);
            let Some(extent) = F::dax_extent(Inode::from_raw(raw), start..end)? else {
                return Ok(false);
            };
            let len = extent.len.min(end - start).min(at.left as u64);
            // A write then faults again, and the core makes the copy.
            Ok(len >= PAGE
                && match extent.place {
                    Some((device, position)) => device.map(position, len - len % PAGE, &at),
                    None => c::zrofs_vm_insert_zero_page(at.area, at.address) == 0,
                })
        }
    }

    /// # Safety
    ///
    /// Only the core calls it, through the table.
    unsafe extern "C" fn fault(fault: *mut c::vm_fault) -> c::vm_fault_t {
        // SAFETY: By the contract.
        unsafe {
            match Self::map_direct(fault) {
                Ok(true) => c::VM_FAULT_NOPAGE,
                Ok(false) => c::filemap_fault(fault),
                Err(error) => c::zrofs_vmf_error(error.to_errno()),
            }
        }
    }
}
