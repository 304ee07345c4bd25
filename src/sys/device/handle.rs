// SPDX-License-Identifier: GPL-2.0

//! References to paths, credentials, open files and open block devices.

use core::ffi::CStr;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::{c_char, c_void};
use kernel::prelude::*;

use crate::sys::{c, cstr};

/// What a name led to.
///
/// # Invariants
///
/// This value owns the path's references, and the dentry is positive.
pub(super) struct Path(c::path);

impl Path {
    pub(super) fn find(name: &CStr) -> Result<Self> {
        let mut found = MaybeUninit::uninit();
        // As for `open(2)`, a network filesystem must ask its server what the name means now.
        let flags = c::LOOKUP_FOLLOW | c::LOOKUP_REVAL;
        // SAFETY: The name is a C string, and `found` is writable.
        to_result(unsafe { c::kern_path(cstr::pointer(name), flags, found.as_mut_ptr()) })?;
        // SAFETY: The call has succeeded, so it has written a path.
        Ok(Self(unsafe { found.assume_init() }))
    }

    /// The `S_IFMT` bits of its mode.
    pub(super) fn file_type(&self) -> u32 {
        // SAFETY: By the invariant, the inode is alive. These bits never change.
        u32::from(unsafe { (*c::zrofs_path_inode(&self.0)).i_mode }) & c::S_IFMT
    }

    /// The device that it is the node of.
    pub(super) fn device_number(&self) -> u32 {
        // SAFETY: By the invariant, the inode is alive.
        unsafe { (*c::zrofs_path_inode(&self.0)).i_rdev }
    }

    /// Opens it for reading, with all the checks of `open(2)`. That waits for a lease to be broken.
    pub(super) fn open(&self) -> Result<Handle> {
        let (itself, flags) = (cstr::pointer(c""), c::O_RDONLY | c::O_LARGEFILE);
        // SAFETY: By the invariant. The result is a reference or an error pointer.
        unsafe { Handle::new(c::file_open_root(&self.0, itself, flags as i32, 0)) }
    }

    /// Opens it for reading as `opener`, who is known to have the right.
    pub(super) fn reopen(&self, opener: &Credentials) -> Result<Handle> {
        let flags = (c::O_RDONLY | c::O_LARGEFILE) as i32;
        // SAFETY: By the invariants. The result is a reference or an error pointer.
        unsafe {
            Handle::new(with_credentials(opener.0, || {
                c::dentry_open(&self.0, flags, opener.0)
            }))
        }
    }
}

impl Drop for Path {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::path_put(&self.0) }
    }
}

/// Somebody's rights.
///
/// # Invariants
///
/// This value owns a reference to the credentials.
pub(super) struct Credentials(*const c::cred);

impl Drop for Credentials {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::zrofs_put_cred(self.0) }
    }
}

/// # Safety
///
/// The caller keeps `credentials` alive.
unsafe fn with_credentials<T>(credentials: *const c::cred, work: impl FnOnce() -> T) -> T {
    // SAFETY: By the contract, they live until they are reverted below.
    let own = unsafe { c::zrofs_override_creds(credentials) };
    let result = work();
    // SAFETY: `own` is from the matching call above.
    unsafe { c::zrofs_revert_creds(own) };
    result
}

/// An open `struct file`.
///
/// # Invariants
///
/// This value owns a reference to the file.
pub(in crate::sys) struct Handle(NonNull<c::file>);

// SAFETY: A file may be used and put on any thread.
unsafe impl Send for Handle {}
// SAFETY: The VFS lets threads share an open file.
unsafe impl Sync for Handle {}

impl Handle {
    /// # Safety
    ///
    /// `file` is an error pointer, or a reference that the caller hands over.
    pub(in crate::sys) unsafe fn new(file: *mut c::file) -> Result<Self> {
        NonNull::new(from_err_ptr(file)?).map(Self).ok_or(ENOENT)
    }

    pub(super) fn as_raw(&self) -> *mut c::file {
        self.0.as_ptr()
    }

    /// Whether it was opened for reading.
    pub(super) fn is_readable(&self) -> bool {
        // SAFETY: By the invariant. This bit never changes.
        unsafe { (*self.as_raw()).f_mode & c::FMODE_READ != 0 }
    }

    /// The `S_IFMT` bits of its mode.
    pub(super) fn file_type(&self) -> u32 {
        // SAFETY: By the invariant, the inode is alive. These bits never change.
        u32::from(unsafe { (*(*self.as_raw()).f_inode).i_mode }) & c::S_IFMT
    }

    /// The device that it is the node of.
    pub(super) fn device_number(&self) -> u32 {
        // SAFETY: By the invariant, the inode is alive.
        unsafe { (*(*self.as_raw()).f_inode).i_rdev }
    }

    /// Where it is, which may be nowhere that a name leads to.
    pub(super) fn path(&self) -> Path {
        // SAFETY: The file keeps its path alive, and the copy gets references of its own.
        unsafe {
            let path = c::zrofs_file_path(self.as_raw());
            c::path_get(path);
            Path(path.read())
        }
    }

    /// The credentials of whoever opened it.
    pub(super) fn opener(&self) -> Credentials {
        // SAFETY: The file keeps them alive, and the call takes a reference.
        Credentials(unsafe { c::zrofs_get_cred((*self.as_raw()).f_cred) })
    }

    /// Its path, as a C string from `kmalloc` that the caller owns.
    pub(in crate::sys) fn copy_name(&self) -> Result<NonNull<c_char>> {
        let mut buffer = KVec::from_elem(0 as c_char, c::PATH_MAX as usize, GFP_KERNEL)?;
        // SAFETY: The buffer has that many bytes. The name is an error pointer, or a C string in it.
        let copy = unsafe {
            let name = c::file_path(self.as_raw(), buffer.as_mut_ptr(), c::PATH_MAX as i32);
            c::zrofs_kstrdup(from_err_ptr(name)?)
        };
        NonNull::new(copy).ok_or(ENOMEM)
    }

    /// Runs `work` with the credentials of whoever opened the file.
    pub(super) fn as_opener<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The file keeps its credentials alive.
        unsafe { with_credentials((*self.as_raw()).f_cred, work) }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::fput(self.as_raw()) }
    }
}

/// An open block device.
///
/// # Invariants
///
/// `raw` keeps `device` alive until it is given to `release`.
pub(in crate::sys) struct BlockHandle {
    device: *mut c::block_device,
    raw: *mut c_void,
    release: unsafe extern "C" fn(*mut c_void),
}

// SAFETY: A block device may be used and closed on any thread.
unsafe impl Send for BlockHandle {}
// SAFETY: A shared reference gives only the device's address.
unsafe impl Sync for BlockHandle {}

impl BlockHandle {
    /// Opens it for reading, without claiming it.
    pub(super) fn open(name: &CStr) -> Result<Self> {
        // SAFETY: The name is a C string, and the result is a new handle or an error pointer.
        unsafe { Self::opened(c::zrofs_bdev_open_by_path(cstr::pointer(name))) }
    }

    /// As [`open`](Self::open), by its `dev_t`.
    pub(super) fn open_number(number: u32) -> Result<Self> {
        // SAFETY: The result is a new handle or an error pointer.
        unsafe { Self::opened(c::zrofs_bdev_open_by_dev(number)) }
    }

    /// # Safety
    ///
    /// `raw` is an error pointer, or the handle of an open that the caller hands over.
    unsafe fn opened(raw: *mut c_void) -> Result<Self> {
        let raw = from_err_ptr(raw)?;
        Ok(Self {
            // SAFETY: By the contract.
            device: unsafe { c::zrofs_handle_bdev(raw) },
            raw,
            release: c::zrofs_bdev_release,
        })
    }

    /// # Safety
    ///
    /// The superblock is alive, and has a block device.
    pub(in crate::sys) unsafe fn of_superblock(superblock: *mut c::super_block) -> Self {
        // SAFETY: By the contract.
        unsafe {
            Self {
                device: (*superblock).s_bdev,
                raw: c::zrofs_sb_bdev_get(superblock),
                release: c::zrofs_sb_bdev_put,
            }
        }
    }

    #[inline]
    pub(super) fn as_raw(&self) -> *mut c::block_device {
        self.device
    }
}

impl Drop for BlockHandle {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { (self.release)(self.raw) }
    }
}
