// SPDX-License-Identifier: GPL-2.0

//! The errnos that the `kernel` crate of Linux 6.12 has no constant for, and errnos in words.

use core::fmt;

use kernel::error::Error;

use super::c;

macro_rules! errnos {
    ($($function:ident => $name:ident,)*) => {$(
        #[doc = concat!("`", stringify!($name), "`.")]
        pub(crate) fn $function() -> Error {
            Error::from_errno(-(c::$name as i32))
        }
    )*};
}

errnos! {
    corrupted => EUCLEAN,
    inconsistent => ENOTRECOVERABLE,
    name_too_long => ENAMETOOLONG,
    no_data => ENODATA,
    not_implemented => ENOSYS,
    not_supported => EOPNOTSUPP,
    overflow => EOVERFLOW,
    restart => ERESTARTSYS,
    stale => ESTALE,
}

/// An errno in words, since a kernel need not even have their names.
pub(crate) fn describe(error: Error) -> impl fmt::Display {
    Words(error.to_errno().unsigned_abs())
}

struct Words(u32);

impl fmt::Display for Words {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            c::EACCES => "permission denied",
            c::EAGAIN => "resource temporarily unavailable",
            c::EBADF => "the descriptor is not open for reading",
            c::EBADMSG | c::EILSEQ => "the data failed an integrity check",
            c::EBUSY => "device or resource busy",
            c::EFBIG => "too large for this kernel's page cache",
            c::EINTR | c::ERESTARTSYS => "interrupted",
            c::EINVAL => "invalid argument",
            c::EIO => "the device failed",
            c::ELOOP => "too many levels of symbolic links",
            c::ENAMETOOLONG => "file name too long",
            c::ENODATA => "the medium cannot be read",
            c::ENODEV | c::ENXIO => "no such device",
            c::ENOENT => "no such file or directory",
            c::ENOMEDIUM => "no medium found",
            c::ENOMEM => "out of memory",
            c::ENOSPC => "no space left on device",
            c::ENOTBLK => "not a block device or a regular file",
            c::ENOTCONN => "not connected",
            c::ENOTDIR => "not a directory",
            c::ENOTRECOVERABLE => "zrofs contradicts itself, which is no fault of the image",
            c::EOPNOTSUPP => "operation not supported",
            c::EOVERFLOW => "too large, or nested too deeply, for a 32-bit kernel",
            c::EPERM => "operation not permitted",
            c::ESTALE => "stale file handle",
            c::ETIMEDOUT => "timed out",
            c::EUCLEAN => "the filesystem under it is corrupt",
            number => return write!(f, "errno {number}"),
        })
    }
}
