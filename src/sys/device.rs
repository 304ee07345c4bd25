// SPDX-License-Identifier: GPL-2.0

//! What an image lies on: a block device or a regular file.

use core::ffi::CStr;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::{self, NonNull};

use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

use super::bio::{Direct, Transfer};
use super::landing::Span;
use super::{c, cstr, PAGE};

/// An open `struct file`.
///
/// # Invariants
///
/// This value owns a reference to the file.
struct Handle(NonNull<c::file>);

// SAFETY: A file may be used and put on any thread.
unsafe impl Send for Handle {}
// SAFETY: Reads at a given offset may run side by side.
unsafe impl Sync for Handle {}

impl Handle {
    /// # Safety
    ///
    /// `file` is an error pointer, or a reference that the caller hands over.
    unsafe fn new(file: *mut c::file) -> Result<Self> {
        NonNull::new(from_err_ptr(file)?).map(Self).ok_or(ENOENT)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::fput(self.0.as_ptr()) }
    }
}

/// Either kind of device.
pub(crate) enum Device {
    /// Read by bios.
    Block(Block),
    /// Read through its filesystem.
    File(File),
}

impl Device {
    /// Whether `path` names a block device. Anything but that or a regular file is `ENOTBLK`.
    pub(crate) fn is_block(path: &CStr) -> Result<bool> {
        let mut found = MaybeUninit::uninit();
        // SAFETY: The name is a C string. On success `found` holds a path, which is put after use.
        let mode = unsafe {
            to_result(c::kern_path(
                cstr::pointer(path),
                c::LOOKUP_FOLLOW,
                found.as_mut_ptr(),
            ))?;
            let mode = (*c::zrofs_path_inode(found.as_ptr())).i_mode;
            c::path_put(found.as_ptr());
            mode
        };
        match u32::from(mode) & c::S_IFMT {
            c::S_IFBLK => Ok(true),
            c::S_IFREG => Ok(false),
            _ => Err(ENOTBLK),
        }
    }

    /// Opens `path` for reading, without claiming it.
    pub(crate) fn open(path: &CStr) -> Result<Self> {
        if !Self::is_block(path)? {
            return File::open(path).map(Self::File);
        }
        // SAFETY: The name is a C string, and a null holder needs no operations.
        unsafe {
            let name = cstr::pointer(path);
            let file =
                c::bdev_file_open_by_path(name, c::BLK_OPEN_READ, ptr::null_mut(), ptr::null());
            Block::new(file).map(Self::Block)
        }
    }

    /// The length in bytes, when it was opened.
    pub(crate) fn size(&self) -> u64 {
        match self {
            Self::Block(block) => block.size,
            Self::File(file) => file.size,
        }
    }
}

/// An open block device.
///
/// # Invariants
///
/// The handle keeps the device open. `sector` is a power of two, at most a page,
/// and `size` is a multiple of it.
pub(crate) struct Block {
    device: NonNull<c::block_device>,
    _handle: Handle,
    size: u64,
    sector: u64,
    memory_mask: u64,
}

// SAFETY: Bios may be submitted from any thread.
unsafe impl Send for Block {}
// SAFETY: As above.
unsafe impl Sync for Block {}

impl Block {
    /// # Safety
    ///
    /// `file` is an error pointer, or a reference to an open block device that the caller hands
    /// over.
    pub(super) unsafe fn new(file: *mut c::file) -> Result<Self> {
        // SAFETY: By the contract.
        let (handle, device) = unsafe { (Handle::new(file)?, c::file_bdev(file)) };
        // SAFETY: The file keeps its block device open.
        let (sector, size, mask) = unsafe {
            // Our reads pass by the device's own cache, so an image just written must leave it.
            to_result(c::sync_blockdev(device))?;
            (
                u64::from(c::zrofs_bdev_logical_block_size(device)),
                c::zrofs_bdev_nr_bytes(device) as u64,
                u64::from(c::zrofs_bdev_dma_alignment(device)),
            )
        };
        if sector > PAGE {
            return Err(super::errno::not_supported());
        }
        Ok(Self {
            device: NonNull::new(device).ok_or(ENODEV)?,
            _handle: handle,
            size: size & !(sector - 1),
            sector,
            memory_mask: (sector - 1) | mask,
        })
    }

    fn round_up(&self, len: u64) -> u64 {
        (len + self.sector - 1) & !(self.sector - 1)
    }

    /// Starts reading the sectors that hold `range`.
    pub(crate) fn transfer(&self, range: Range<u64>) -> Result<Transfer> {
        if range.is_empty() || range.end > self.size {
            return Err(EINVAL);
        }
        let start = range.start & !(self.sector - 1);
        let len = self.round_up(range.end) - start;
        // SAFETY: By the invariant, and the range has been widened to whole sectors.
        unsafe { Transfer::start(self.device, start, u32::try_from(len)? as usize) }
    }

    /// Whether the device can put `len` bytes from `offset` straight into `target` of a mapping.
    /// It writes whole sectors, so `target` must have room for the last.
    pub(crate) fn can_read_into(&self, target: &Range<u64>, offset: u64, len: u64) -> bool {
        len != 0
            && offset & (self.sector - 1) == 0
            && target.start & self.memory_mask == 0
            && offset.checked_add(len).is_some_and(|end| end <= self.size)
            && self.round_up(len) <= target.end.saturating_sub(target.start)
    }

    /// Reads `len` bytes from `offset` into `span`, zeroes the rest of it, and finishes it. Unless
    /// told to wait, it returns at once, and a failure shows only in the folios.
    pub(crate) fn read_into(&self, span: Span, offset: u64, len: u64, wait: bool) -> Result {
        if !self.can_read_into(&span.range(), offset, len) {
            return Err(EINVAL);
        }
        let valid_end = span.range().start + len;
        let len = self.round_up(len) as usize;
        // SAFETY: By the invariant, and the length has just been checked.
        unsafe { Direct { span, valid_end }.start(self.device, offset, len, wait) }
    }
}

/// An open regular file.
pub(crate) struct File {
    handle: Handle,
    size: u64,
}

impl File {
    fn open(path: &CStr) -> Result<Self> {
        // The path may have become a FIFO since it was looked at.
        let flags = c::O_RDONLY | c::O_LARGEFILE | c::O_NONBLOCK;
        // SAFETY: The name is a C string, and the result a reference or an error pointer.
        let handle = unsafe { Handle::new(c::filp_open(cstr::pointer(path), flags as i32, 0)) }?;
        let file = handle.0.as_ptr();
        // SAFETY: The file is open, and ours alone.
        let size = unsafe {
            if u32::from((*(*file).f_inode).i_mode) & c::S_IFMT != c::S_IFREG {
                return Err(ENOTBLK);
            }
            (*file).f_flags = (*file).f_flags & !c::O_NONBLOCK | c::O_NOATIME;
            // A network filesystem's `i_size` may be stale; seeking refreshes it.
            c::vfs_llseek(file, 0, c::SEEK_END as i32)
        };
        let size = u64::try_from(size).map_err(|_| Error::from_errno(size as i32))?;
        Ok(Self { handle, size })
    }

    /// The `s_stack_depth` of the file's filesystem, and whether that is zrofs.
    pub(crate) fn stacking(&self) -> (usize, bool) {
        // SAFETY: An open file keeps its superblock and that one's type, and neither field changes.
        unsafe {
            let sb = (*(*self.handle.0.as_ptr()).f_inode).i_sb;
            let ours = ptr::eq((*(*sb).s_type).owner, c::zrofs_this_module());
            ((*sb).s_stack_depth as usize, ours)
        }
    }

    /// Runs `work` with the credentials of whoever mounted the image, and out of lockdep's sight.
    ///
    /// XFS and NFS read under `i_rwsem`, which ranks above the locks that a page fault holds here.
    /// Every filesystem on a file has that order; a loop device's worker hides it in the same way.
    fn as_opener<T>(&self, work: impl FnOnce(*mut c::file) -> T) -> T {
        let file = self.handle.0.as_ptr();
        // SAFETY: The file keeps its credentials alive until they are reverted below.
        let own = unsafe { c::zrofs_override_creds(file) };
        // SAFETY: These only count in the current task, and `work` releases every lock it takes.
        let result = unsafe {
            c::zrofs_lockdep_off();
            let result = work(file);
            c::zrofs_lockdep_on();
            result
        };
        // SAFETY: `own` is from the matching call above.
        unsafe { c::zrofs_revert_creds(own) };
        result
    }

    /// Fills `buffer` from `offset`. A file that has shrunk gives `EIO`.
    pub(crate) fn read(&self, offset: u64, mut buffer: &mut [u8]) -> Result {
        let mut position = i64::try_from(offset)?;
        self.as_opener(|file| {
            while !buffer.is_empty() {
                // SAFETY: The file is open for reading, and the pointer and length are a slice's.
                let got = unsafe {
                    c::kernel_read(
                        file,
                        buffer.as_mut_ptr().cast(),
                        buffer.len(),
                        &mut position,
                    )
                };
                if got < 0 {
                    return Err(Error::from_errno(got as i32));
                }
                let rest = core::mem::take(&mut buffer).get_mut(got as usize..);
                buffer = rest.filter(|_| got != 0).ok_or(EIO)?;
            }
            Ok(())
        })
    }

    /// Has the file's filesystem start reading `range`.
    pub(crate) fn will_need(&self, range: Range<u64>) {
        let (start, len) = (
            range.start as i64,
            range.end.saturating_sub(range.start) as i64,
        );
        if start >= 0 && len > 0 {
            // SAFETY: The file is open. It is only advice, so the result does not matter.
            self.as_opener(|file| unsafe {
                c::vfs_fadvise(file, start, len, c::POSIX_FADV_WILLNEED as i32)
            });
        }
    }
}
