// SPDX-License-Identifier: GPL-2.0

//! Open files and directories: `file_operations`.

use core::marker::PhantomData;
use core::ptr::{self, addr_of_mut};

use kernel::error::from_result;
use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;

use crate::sys::page_cache::LAST_POSITION;
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::Inode;
use crate::sys::vfs::opening::Opening;
use crate::sys::vfs::replies::{DirEmitter, Seek, UserAddress, DOTS};
use crate::sys::{c, empty_table, errno, PAGE};

pub(super) struct Operations<F>(PhantomData<F>);

impl<F: FileSystem> Operations<F> {
    const COMMON: c::file_operations = c::file_operations {
        unlocked_ioctl: Some(Self::ioctl),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(c::compat_ptr_ioctl),
        #[cfg(CONFIG_FILE_LOCKING)]
        setlease: Some(c::generic_setlease),
        ..empty_table!()
    };

    pub(super) const FILE: &'static c::file_operations = &c::file_operations {
        open: Some(Self::open),
        llseek: Some(Self::llseek),
        read_iter: Some(Self::read_iter),
        splice_read: Some(c::zrofs_splice_read),
        #[cfg(has_mmap_prepare)]
        mmap_prepare: Some(c::generic_file_readonly_mmap_prepare),
        #[cfg(not(has_mmap_prepare))]
        mmap: Some(c::generic_file_readonly_mmap),
        ..Self::COMMON
    };

    pub(super) const DIRECTORY: &'static c::file_operations = &c::file_operations {
        llseek: Some(c::generic_file_llseek),
        read: Some(c::generic_read_dir),
        iterate_shared: Some(Self::iterate_shared),
        ..Self::COMMON
    };

    /// # Safety
    ///
    /// `file` has one of these tables, and stays open for `'a`.
    unsafe fn inode<'a>(file: *mut c::file) -> &'a Inode<F> {
        // SAFETY: By the contract; an open file holds its inode.
        unsafe { Inode::from_raw((*file).f_inode) }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn open(inode: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: By the contract; a file that is being opened is ours alone.
        unsafe {
            // The page cache of a 32-bit kernel would end the file early, with no error.
            if (*inode).i_size as u64 > LAST_POSITION {
                return errno::overflow().to_errno();
            }
            (*file).f_mode |= c::FMODE_CAN_ODIRECT;
            let result = c::generic_file_open(inode, file);
            if result == 0 {
                F::opened(Inode::from_raw(inode), &Opening::from_raw(file));
            }
            result
        }
    }

    /// Reads through the page cache, even with `O_DIRECT`: a unit decodes only as a whole.
    ///
    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn read_iter(request: *mut c::kiocb, target: *mut c::iov_iter) -> isize {
        // SAFETY: By the contract. The readahead state is a hint, which the core too reads with no
        // lock. `private_data` is ours, and points to nothing.
        unsafe {
            let (file, start) = ((*request).ki_filp, (*request).ki_pos as u64);
            let window = c::zrofs_file_ra(file).read_volatile();
            let latest = (
                u64::from(window.size) * PAGE,
                u64::from(window.async_size) * PAGE,
            );
            let bytes = start..start.saturating_add(c::zrofs_iov_iter_count(target) as u64);
            let helps = (*request).ki_flags & (c::IOCB_NOWAIT | c::IOCB_WAITQ) == 0
                && F::help_readahead(Self::inode(file), bytes, latest);
            if !helps {
                return c::filemap_read(request, target, 0);
            }
            let mark = addr_of_mut!((*file).private_data);
            mark.write_volatile(file.cast());
            let result = c::filemap_read(request, target, 0);
            mark.write_volatile(ptr::null_mut());
            result
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn llseek(file: *mut c::file, offset: i64, whence: c_int) -> i64 {
        let wanted = match whence as u32 {
            c::SEEK_DATA => Seek::Data,
            c::SEEK_HOLE => Seek::Hole,
            // SAFETY: By the contract.
            _ => return unsafe { c::generic_file_llseek(file, offset, whence) },
        };
        // SAFETY: By the contract. The size of a read-only file never changes.
        let (inode, size) = unsafe { (Self::inode(file), (*(*file).f_inode).i_size) };
        let found = match (0..size).contains(&offset) {
            true => F::seek(inode, offset as u64, wanted).and_then(|found| found.ok_or(ENXIO)),
            false => Err(ENXIO),
        };
        match found {
            // SAFETY: By the contract.
            Ok(position) => unsafe { c::vfs_setpos(file, position as i64, i64::MAX) },
            Err(error) => error.to_errno().into(),
        }
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn iterate_shared(file: *mut c::file, context: *mut c::dir_context) -> c_int {
        from_result(|| {
            // SAFETY: By the contract.
            unsafe {
                if c::zrofs_dir_emit_dots(file, context) && (*context).pos >= DOTS {
                    F::read_dir(Self::inode(file), &mut DirEmitter(context))?;
                }
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn ioctl(file: *mut c::file, command: c_uint, argument: usize) -> isize {
        // SAFETY: By the contract.
        let inode = unsafe { Self::inode(file) };
        from_result(|| F::ioctl(inode, command, UserAddress(argument)).map(|()| 0))
    }
}
