// SPDX-License-Identifier: GPL-2.0

//! Inodes and directory entries, as every format reports them.

use super::{Error, Result};

/// The type of a file. The values are those of `d_type`, and of `st_mode >> 12`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    #[default]
    File = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A socket.
    Socket = 12,
}

impl Kind {
    /// The type in an `st_mode`.
    pub fn from_mode(mode: u16) -> Result<Self> {
        Ok(match mode >> 12 {
            1 => Self::Fifo,
            2 => Self::CharDevice,
            4 => Self::Directory,
            6 => Self::BlockDevice,
            8 => Self::File,
            10 => Self::Symlink,
            12 => Self::Socket,
            _ => return Err(Error::Corrupt("inode has no valid file type")),
        })
    }

    /// The type in an ext2 or EROFS directory entry.
    pub fn from_dirent_type(code: u8) -> Option<Self> {
        Some(match code {
            1 => Self::File,
            2 => Self::Directory,
            3 => Self::CharDevice,
            4 => Self::BlockDevice,
            5 => Self::Fifo,
            6 => Self::Socket,
            7 => Self::Symlink,
            _ => return None,
        })
    }
}

/// A time since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timestamp {
    /// Whole seconds.
    pub seconds: i64,
    /// Below 1,000,000,000.
    pub nanoseconds: u32,
}

impl Timestamp {
    /// A time with no fraction.
    pub fn from_seconds(seconds: impl Into<i64>) -> Self {
        Self {
            seconds: seconds.into(),
            nanoseconds: 0,
        }
    }
}

/// What `stat` shows of an inode. Where the format has a C driver, the values are that driver's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    /// `st_ino`.
    pub number: u64,
    /// The type of file.
    pub kind: Kind,
    /// The low 12 bits of `st_mode`.
    pub permissions: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// `st_nlink`.
    pub links: u32,
    /// `st_size`.
    pub size: u64,
    /// `st_blocks`, in 512-byte sectors. Holes do not count.
    pub sectors: u64,
    /// The last access.
    pub atime: Timestamp,
    /// The last change of content.
    pub mtime: Timestamp,
    /// The last change of the inode.
    pub ctime: Timestamp,
    /// A device's number, in the 32-bit form of the kernel's `new_encode_dev`.
    pub device: u32,
    /// Whether the content may be stored compressed.
    pub compressed: bool,
    /// False if the inode surely has no xattrs.
    pub has_xattrs: bool,
    /// The answer to `FS_IOC_GETFLAGS`, for a format that has one.
    pub flags: Option<u32>,
}

/// One name in a directory. Formats leave out `.` and `..`.
#[derive(Clone, Copy, Debug)]
pub struct DirEntry<'a> {
    /// The name.
    pub name: &'a [u8],
    /// What [`Format::inode`](super::Format::inode) takes.
    pub id: u64,
    /// The inode's `st_ino`.
    pub number: u64,
    /// The type of file, if the directory records it.
    pub kind: Option<Kind>,
    /// The position from which a listing goes on after this entry. Positions rise.
    pub next: u64,
}
