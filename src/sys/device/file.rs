// SPDX-License-Identifier: GPL-2.0

//! A regular file, read without its `i_rwsem`.
//!
//! NFS, XFS and others hold that lock while they copy to user space, and so while that waits for a
//! page fault in one of our files. To serve the fault we must not need the lock, so we take the
//! image's bytes as its own page faults would: straight from its page cache, and with no event for
//! fanotify.

use core::ops::Range;
use core::ptr::NonNull;

use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

use super::handle::Handle;
use crate::sys::{c, cstr, nesting, PAGE};

/// The filesystems with no device that lock a file to read it. The others are not known to keep
/// their content in the page cache: that of a sysfs file reads as zeros.
const CACHED_WITHOUT_DEVICE: [&str; 8] =
    ["9p", "afs", "ceph", "cifs", "nfs", "nfs4", "pvfs2", "smb3"];

/// Those with a device that only `read_iter` can read: a FUSE file may bypass the page cache, and
/// GFS2 takes its cluster lock there. Neither takes `i_rwsem`.
const UNCACHED_WITH_DEVICE: [&str; 2] = ["fuseblk", "gfs2"];

/// Whether a file's page cache has a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Presence {
    Absent,
    /// It is being read, or has failed.
    Pending,
    Ready,
}

/// An open regular file.
///
/// # Invariants
///
/// The files are open for reading. `is_cached` is set only if [`is_cached`] accepts the source.
pub(crate) struct File {
    handle: Handle,
    /// The file that a stacking filesystem passes reads on to. It is read in that one's place.
    beneath: Option<Handle>,
    /// Whether the source is read from its page cache, and not by its `read_iter`.
    is_cached: bool,
    size: u64,
}

impl File {
    /// Takes a regular file that has just been opened for reading.
    pub(super) fn new(handle: Handle) -> Result<Self> {
        // SAFETY: The file is open, and ours alone.
        let size = unsafe {
            // `open` would allow this flag only to the file's owner.
            (*handle.as_raw()).f_flags |= c::O_NOATIME;
            // A network filesystem's `i_size` may be stale; seeking refreshes it.
            c::vfs_llseek(handle.as_raw(), 0, c::SEEK_END as i32)
        };
        let mut this = Self {
            handle,
            beneath: None,
            is_cached: false,
            size: u64::try_from(size).map_err(|_| Error::from_errno(size as i32))?,
        };
        this.check_permission()?;
        // A plain read has the filesystem drop stale pages, or refuse a file that it cannot read.
        // No page fault can be waiting for us yet.
        match this.read(0, &mut [0]) {
            Ok(()) => this.choose_source()?,
            Err(error) if error == ENOMEM => return Err(error),
            Err(_) => {}
        }
        Ok(this)
    }

    /// Asks security modules and fanotify, once, for all of the source. Later reads hold folio locks
    /// that a listener may be waiting for. One that fills files on demand fills this one now.
    fn check_permission(&self) -> Result {
        let (source, mut start) = (self.source(), 0);
        loop {
            // A 32-bit kernel takes less than 2 GiB at a time.
            let len = (self.size - start).min(isize::MAX as u64);
            let (file, at, count) = (source.as_raw(), start as i64, len as usize);
            // SAFETY: By the invariant.
            let check = || unsafe { c::rw_verify_area(c::READ as i32, file, &at, count) };
            to_result(source.as_opener(check))?;
            start += len;
            if start == self.size {
                return Ok(());
            }
        }
    }

    fn choose_source(&mut self) -> Result {
        if !is_cached(&self.handle) && stack_depth(&self.handle) != 0 {
            match mapped_file(&self.handle) {
                Ok(real) if real.as_raw() != self.handle.as_raw() && can_be_read(&real) => {
                    self.beneath = Some(real);
                    self.check_permission()?;
                }
                Err(error) if error == ENOMEM => return Err(error),
                _ => {}
            }
        }
        self.is_cached = is_cached(self.source());
        Ok(())
    }

    /// The length in bytes, when it was opened.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// The [depth](nesting) of a mount of this file. It is 0 if an ordinary filesystem serves the
    /// reads, be that beneath an overlay.
    pub(crate) fn depth(&self) -> usize {
        // SAFETY: An open file keeps its inode, and a cache is never open.
        let ours = unsafe { nesting::depth_of((*self.source().as_raw()).f_inode) };
        let foreign = Some(stack_depth(self.source()))
            .filter(|&depth| depth != 0 || is_erofs_on_a_file(self.source()));
        ours.or(foreign).map_or(0, |depth| depth + 1)
    }

    /// Equal for two open files only if they are one, and it has not changed in between.
    pub(crate) fn identity(&self) -> Result<[u64; 9]> {
        let (file, mut status) = (self.handle.as_raw(), c::kstat::default());
        let wanted = c::STATX_IDENTITY;
        // SAFETY: The file keeps its path and its inode alive, and `status` is writable.
        let inode =
            unsafe {
                let path = c::zrofs_file_path(file);
                to_result(self.handle.as_opener(|| {
                    c::vfs_getattr(path, &mut status, wanted, c::AT_STATX_FORCE_SYNC)
                }))?;
                (*file).f_inode
            };
        // A server chooses the numbers, so the inode's address is there too. A copy-up keeps that.
        Ok([
            inode as u64,
            status.dev.into(),
            status.ino,
            status.size as u64,
            status.mtime.tv_sec as u64,
            status.mtime.tv_nsec as u64,
            status.ctime.tv_sec as u64,
            status.ctime.tv_nsec as u64,
            // SAFETY: This only reads a field, which older kernels lack.
            unsafe { c::zrofs_change_cookie(&status) },
        ])
    }

    /// The file to read.
    fn source(&self) -> &Handle {
        self.beneath.as_ref().unwrap_or(&self.handle)
    }

    /// Fills `buffer` from `offset`. A file that has shrunk gives `EIO`.
    pub(crate) fn read(&self, offset: u64, mut buffer: &mut [u8]) -> Result {
        let mut position = i64::try_from(offset)?;
        let file = self.source().as_raw();
        let read_iter = match self.is_cached {
            true => read_cache,
            // SAFETY: An open file keeps its operations.
            false => unsafe { (*(*file).f_op).read_iter }.ok_or(EINVAL)?,
        };
        self.source().as_opener(|| {
            while !buffer.is_empty() {
                let (to, len) = (buffer.as_mut_ptr().cast(), buffer.len());
                // SAFETY: By the invariant, and the pointer and the length are a slice's. The
                // callers stay within the size, for which `check_permission` has answered.
                let got =
                    unsafe { c::zrofs_read_iter(Some(read_iter), file, to, len, &mut position) };
                if got < 0 {
                    return Err(Error::from_errno(got as i32));
                }
                let rest = core::mem::take(&mut buffer).get_mut(got as usize..);
                buffer = rest.filter(|_| got != 0).ok_or(EIO)?;
            }
            Ok(())
        })
    }

    /// Whether the page at `position` is cached. A file with no page cache never has one.
    #[inline]
    pub(crate) fn presence(&self, position: u64) -> Presence {
        let index = (position / PAGE) as usize;
        // SAFETY: An open file keeps its mapping. With no flags, the call only looks, and gives a
        // reference or an error pointer. Only the folio's flag is read.
        unsafe {
            let mapping = (*self.source().as_raw()).f_mapping;
            let Ok(folio) = from_err_ptr(c::zrofs_filemap_get_folio(mapping, index, 0, 0, 0))
            else {
                return Presence::Absent;
            };
            let is_ready = c::zrofs_folio_test_uptodate(folio);
            c::zrofs_folio_put(folio);
            match is_ready {
                true => Presence::Ready,
                false => Presence::Pending,
            }
        }
    }

    /// Has the file's filesystem start reading `range`, or as much of it as it reads at a time.
    pub(crate) fn will_need(&self, range: Range<u64>) {
        self.advise(range, c::POSIX_FADV_WILLNEED);
    }

    /// Has it drop the whole pages within `range` from its cache.
    pub(crate) fn dont_need(&self, range: Range<u64>) {
        self.advise(range, c::POSIX_FADV_DONTNEED);
    }

    /// Has it read no more than it is asked for.
    pub(crate) fn stop_readahead(&self) {
        self.advise(0..self.size, c::POSIX_FADV_RANDOM);
    }

    fn advise(&self, range: Range<u64>, advice: u32) {
        let start = range.start as i64;
        let len = range.end.saturating_sub(range.start) as i64;
        if start < 0 || len <= 0 {
            return;
        }
        let handle = self.source();
        // XFS locks the file for this too.
        let advise = match self.is_cached {
            true => c::generic_fadvise,
            false => c::vfs_fadvise,
        };
        // SAFETY: By the invariant. It is only advice, so the result does not matter.
        handle.as_opener(|| unsafe { advise(handle.as_raw(), start, len, advice as i32) });
    }
}

/// # Safety
///
/// The arguments are those of `read_iter`, for a file that [`is_cached`].
unsafe extern "C" fn read_cache(request: *mut c::kiocb, target: *mut c::iov_iter) -> isize {
    // SAFETY: By the contract.
    unsafe { c::filemap_read(request, target, 0) }
}

/// The `s_stack_depth` of the file's filesystem.
fn stack_depth(handle: &Handle) -> usize {
    // SAFETY: An open file keeps its superblock, and the field never changes.
    unsafe { (*(*(*handle.as_raw()).f_inode).i_sb).s_stack_depth as usize }
}

/// Whether the C EROFS reads the file from an image file. Like us, it has no `s_stack_depth`, so the
/// two could take turns on one stack without end.
fn is_erofs_on_a_file(handle: &Handle) -> bool {
    // SAFETY: An open file keeps its superblock and that one's type, and neither field changes.
    unsafe {
        let superblock = (*(*handle.as_raw()).f_inode).i_sb;
        (*superblock).s_bdev.is_null() && cstr::borrow((*(*superblock).s_type).name) == c"erofs"
    }
}

/// Whether the file can be read in either of our ways. One that only backs mappings may not.
fn can_be_read(handle: &Handle) -> bool {
    // SAFETY: An open file keeps its operations.
    let has_read_iter = unsafe { (*(*handle.as_raw()).f_op).read_iter.is_some() };
    handle.is_readable() && (has_read_iter || is_cached(handle))
}

/// Whether the file's content is what its `read_folio` puts in its page cache. A DAX file is not read
/// from there, and tmpfs and overlayfs have no `read_folio`.
fn is_cached(handle: &Handle) -> bool {
    let file = handle.as_raw();
    // SAFETY: An open file keeps its inode, mapping, superblock and type. None of these fields
    // changes while it is open.
    let (has_folios, flags, name) = unsafe {
        let (inode, mapping) = ((*file).f_inode, (*file).f_mapping);
        let kind = (*(*inode).i_sb).s_type;
        let operations = &*(*mapping).a_ops;
        let has_folios =
            (*mapping).host == inode && !c::zrofs_is_dax(inode) && operations.read_folio.is_some();
        (has_folios, (*kind).fs_flags, cstr::borrow((*kind).name))
    };
    let name = name.to_str().unwrap_or_default();
    has_folios
        && match flags as u32 & c::FS_REQUIRES_DEV {
            0 => CACHED_WITHOUT_DEVICE.contains(&name),
            _ => !UNCACHED_WITH_DEVICE.contains(&name),
        }
}

/// The file whose pages a mapping of `handle` shows.
///
/// Overlayfs and FUSE passthrough give out their backing file in no other way, and NFS fills no
/// folio without an open file. So the caller gets an inaccessible mapping of one page, briefly.
fn mapped_file(handle: &Handle) -> Result<Handle> {
    // SAFETY: The call has no preconditions.
    let mm = unsafe { c::zrofs_current_mm() };
    if mm.is_null() {
        return Err(ENODEV);
    }
    let (len, protection, flags) = (PAGE as usize, c::PROT_NONE as _, c::MAP_PRIVATE as _);
    // SAFETY: The file is open, and the task has an address space, in which this replaces nothing.
    let address = unsafe { c::vm_mmap(handle.as_raw(), 0, len, protection, flags, 0) };
    from_err_ptr(address as *mut u8)?;
    // SAFETY: The lock keeps an area and its file alive. Another thread may have unmapped ours, so
    // there may be neither. Any range may be unmapped.
    unsafe {
        c::zrofs_mmap_read_lock(mm);
        let found = NonNull::new(c::zrofs_vma_lookup(mm, address))
            .and_then(|area| NonNull::new(c::zrofs_vma_file(area.as_ptr())))
            .map_or(Err(ENODEV), |file| {
                Handle::new(c::zrofs_get_file(file.as_ptr()))
            });
        c::zrofs_mmap_read_unlock(mm);
        c::vm_munmap(address, len);
        found
    }
}
