// SPDX-License-Identifier: GPL-2.0

//! Filling a file's page cache: `address_space_operations`.

use core::marker::PhantomData;
use core::ptr::{self, addr_of, NonNull};

use kernel::error::from_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

use crate::sys::folio::Unfilled;
use crate::sys::memory::without_fs_reclaim;
use crate::sys::page_cache::{Found, FOLIO_OPERATIONS};
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::Inode;
use crate::sys::vfs::readahead::Readahead;
use crate::sys::{c, PAGE};

pub(super) struct Operations<F>(PhantomData<F>);

impl<F: FileSystem> Operations<F> {
    pub(super) const TABLE: &'static c::address_space_operations = &c::address_space_operations {
        read_folio: Some(Self::read_folio),
        readahead: Some(Self::readahead),
        ..FOLIO_OPERATIONS
    };

    /// The inode whose image fills `mapping`. A shared mapping has none of its own, so each reader
    /// brings one. No mount then depends on another.
    ///
    /// # Safety
    ///
    /// `mapping` has this table, and `file` is null or open. The caller holds both for `'a`.
    #[inline]
    unsafe fn reader<'a>(
        mapping: *mut c::address_space,
        file: *mut c::file,
    ) -> Option<&'a Inode<F>> {
        // SAFETY: By the contract, these inodes are alive. One of this module that is not a
        // cache's is an `Inode<F>`, and is set up if it is open or has this table.
        unsafe {
            let kind = |inode: *mut c::inode| (*(*inode).i_sb).s_type;
            let is_cache = |inode| ptr::eq(kind(inode), addr_of!(c::zrofs_cache_type));
            let host = (*mapping).host;
            if !is_cache(host) {
                return Some(Inode::from_raw(host));
            }
            let inode = (*NonNull::new(file)?.as_ptr()).f_inode;
            let is_ours = ptr::eq((*kind(inode)).owner, c::zrofs_this_module()) && !is_cache(inode);
            (is_ours && (*inode).i_mapping == mapping).then(|| Inode::from_raw(inode))
        }
    }

    /// # Safety
    ///
    /// Only the page cache calls it, through the table.
    unsafe extern "C" fn read_folio(file: *mut c::file, folio: *mut c::folio) -> c_int {
        from_result(|| {
            // SAFETY: By the contract, we get the lock of a folio that is in one of our mappings
            // and not up to date, and the caller holds the mapping and the file.
            let (inode, folio) = unsafe {
                (
                    Self::reader(c::zrofs_folio_mapping(folio), file),
                    Unfilled::from_locked(NonNull::new(folio).ok_or(EINVAL)?),
                )
            };
            let inode = inode.ok_or(EIO)?;
            without_fs_reclaim(|| {
                if !folio.is_page() {
                    Self::shatter(inode, folio)?;
                    return Ok(c::AOP_TRUNCATED_PAGE as c_int);
                }
                F::read_folio(inode, folio).map(|()| 0)
            })
        })
    }

    /// Replaces a large folio, which readahead failed to fill, by single pages. A folio is up to
    /// date as a whole or not at all, so only then can the undamaged part of it be read.
    fn shatter(inode: &Inode<F>, folio: Unfilled) -> Result {
        let pages = folio.range().step_by(PAGE as usize);
        inode.mapping().remove(folio);
        for position in pages {
            // Dropping the page leaves it in the cache, for the caller's next try.
            let _: Found = inode.mapping().lock(position, PAGE)?;
        }
        Ok(())
    }

    /// # Safety
    ///
    /// Only the page cache calls it, through the table.
    unsafe extern "C" fn readahead(control: *mut c::readahead_control) {
        // SAFETY: By the contract, the request is valid and the caller holds its mapping and file.
        let (inode, mut window) = unsafe {
            let window = Readahead::from_raw(control);
            (Self::reader((*control).mapping, (*control).file), window)
        };
        if let Some(inode) = inode {
            without_fs_reclaim(|| F::readahead(inode, &mut window));
        }
    }
}
