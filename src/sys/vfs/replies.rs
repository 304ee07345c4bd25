// SPDX-License-Identifier: GPL-2.0

//! What a filesystem answers a system call with.

use core::fmt;
use core::ops::Range;

use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

use crate::sys::c;

/// The generic ioctls that the VFS leaves to the filesystem.
pub(crate) mod ioctls {
    pub(crate) use crate::sys::c::{
        FSLABEL_MAX, FS_IOC32_GETFLAGS, FS_IOC_GETFLAGS, FS_IOC_GETFSLABEL, FS_IOC_SETFSLABEL,
    };
}

/// The argument of an ioctl, as a pointer.
#[derive(Clone, Copy)]
pub(crate) struct UserAddress(pub(super) usize);

impl UserAddress {
    /// Copies `N` bytes from user space.
    pub(crate) fn read<const N: usize>(self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        // SAFETY: The array is writable, and the call checks the user's address.
        match unsafe { c::zrofs_copy_from_user(bytes.as_mut_ptr().cast(), self.0, N) } {
            0 => Ok(bytes),
            _ => Err(EFAULT),
        }
    }

    /// Copies `bytes` to user space.
    pub(crate) fn write(self, bytes: &[u8]) -> Result {
        // SAFETY: The slice is readable, and the call checks the user's address.
        match unsafe { c::zrofs_copy_to_user(self.0, bytes.as_ptr().cast(), bytes.len()) } {
            0 => Ok(()),
            _ => Err(EFAULT),
        }
    }
}

/// What `lseek` looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Seek {
    /// `SEEK_DATA`.
    Data,
    /// `SEEK_HOLE`.
    Hole,
}

/// The positions that `.` and `..` take up.
pub(super) const DOTS: i64 = 2;

/// Collects the entries of a directory. Its positions count from the first entry after the dots.
///
/// # Invariants
///
/// The context is the one that `iterate_shared` is filling, and is past the dots.
pub(crate) struct DirEmitter(pub(super) *mut c::dir_context);

impl DirEmitter {
    /// Where the listing goes on.
    pub(crate) fn position(&self) -> u64 {
        // SAFETY: By the invariant.
        (unsafe { (*self.0).pos } - DOTS) as u64
    }

    /// Adds an entry and moves to `next`. Returns false, and stays, if there is no room.
    #[inline]
    pub(crate) fn emit(&mut self, name: &[u8], number: u64, d_type: u8, next: u64) -> bool {
        let len = c_int::try_from(name.len()).unwrap_or(0);
        // SAFETY: By the invariant. The name is `len` bytes or more, and needs no terminator.
        unsafe {
            let accepted = (*self.0).actor.is_some_and(|actor| {
                actor(
                    self.0,
                    name.as_ptr().cast(),
                    len,
                    (*self.0).pos,
                    number,
                    d_type.into(),
                )
            });
            if accepted {
                (*self.0).pos = i64::try_from(next).unwrap_or(i64::MAX).saturating_add(DOTS);
            }
            accepted
        }
    }
}

/// Where the bytes of an extent lie, for FIEMAP.
pub(crate) enum Placement {
    /// As they are, at this offset of the device.
    Plain(u64),
    /// As they are, among metadata.
    Inline(u64),
    /// In a compressed stream that starts here, and which other files may share.
    Encoded { start: u64, shared: bool },
}

/// Collects the answer to FIEMAP.
///
/// # Invariants
///
/// `info` is the request that `fiemap` is answering.
pub(crate) struct ExtentMap {
    pub(super) info: *mut c::fiemap_extent_info,
    /// The bytes of the file that were asked about.
    pub(crate) range: Range<u64>,
}

impl ExtentMap {
    /// Adds an extent, and returns whether there is room for more.
    pub(crate) fn push(&mut self, bytes: Range<u64>, place: Placement, last: bool) -> Result<bool> {
        let (physical, mut flags) = match place {
            Placement::Plain(start) => (start, 0),
            Placement::Inline(start) => (start, c::FIEMAP_EXTENT_DATA_INLINE),
            Placement::Encoded { start, shared } => {
                let shared = if shared { c::FIEMAP_EXTENT_SHARED } else { 0 };
                (start, c::FIEMAP_EXTENT_ENCODED | shared)
            }
        };
        if last {
            flags |= c::FIEMAP_EXTENT_LAST;
        }
        let len = bytes.end.saturating_sub(bytes.start);
        // SAFETY: By the invariant.
        let full =
            unsafe { c::fiemap_fill_next_extent(self.info, bytes.start, physical, len, flags) };
        to_result(full).map(|()| full == 0)
    }
}

/// Collects the answer to `listxattr`. With no buffer, it only counts.
pub(crate) struct NameList<'a> {
    pub(super) buffer: &'a mut [u8],
    pub(super) len: usize,
}

impl NameList<'_> {
    /// Adds a name. `ERANGE` means that it does not fit.
    pub(crate) fn push(&mut self, name: &[u8]) -> Result {
        let end = self.len.saturating_add(name.len()).saturating_add(1);
        if !self.buffer.is_empty() {
            let room = self.buffer.get_mut(self.len..end);
            let (terminator, text) = room.and_then(<[u8]>::split_last_mut).ok_or(ERANGE)?;
            text.copy_from_slice(name);
            *terminator = 0;
        }
        self.len = end;
        Ok(())
    }
}

/// The fields of `statfs` that a filesystem decides.
pub(crate) struct Statistics {
    pub(crate) block_size: u32,
    pub(crate) blocks: u64,
    pub(crate) free_blocks: u64,
    pub(crate) available_blocks: u64,
    pub(crate) inodes: u64,
    pub(crate) free_inodes: u64,
    pub(crate) name_max: u32,
}

/// Appends to a mount's line in `/proc/mounts`.
///
/// # Invariants
///
/// The file is the one that `show_options` is writing.
pub(crate) struct OptionWriter(pub(super) *mut c::seq_file);

impl OptionWriter {
    /// Appends a path, escaping what would end the option or the line.
    pub(crate) fn path(&mut self, path: &[u8]) {
        for &byte in path {
            if b", \t\n\\".contains(&byte) {
                self.text(format_args!("\\{byte:03o}"));
            } else {
                self.bytes(&[byte]);
            }
        }
    }

    /// Appends text as it is.
    pub(crate) fn text(&mut self, text: fmt::Arguments<'_>) {
        // `write_str` never fails.
        let _ = fmt::Write::write_fmt(self, text);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        // SAFETY: By the invariant. After an overflow, the file starts over with more room.
        unsafe { c::seq_write(self.0, bytes.as_ptr().cast(), bytes.len()) };
    }
}

impl fmt::Write for OptionWriter {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.bytes(text.as_bytes());
        Ok(())
    }
}

/// What names one inode in a file handle.
pub(crate) type Handle = [u32; 3];
