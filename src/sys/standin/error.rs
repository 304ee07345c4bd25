// SPDX-License-Identifier: GPL-2.0

//! Errnos.

use core::convert::Infallible;
use core::num::{NonZeroI32, TryFromIntError};
use core::str::Utf8Error;

use crate::alloc::AllocError;
use crate::c;
use crate::ffi::c_int;

/// A negative errno.
///
/// # Invariants
///
/// It is no lower than `-MAX_ERRNO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(NonZeroI32);

/// A value, or an errno.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// The numbers are the architecture's own.
pub mod code {
    macro_rules! errnos {
        ($($name:ident)*) => {$(
            #[doc = concat!("`", stringify!($name), "`.")]
            pub const $name: super::Error = super::Error::checked(-(crate::c::$name as i32)).unwrap();
        )*};
    }

    errnos! {
        E2BIG EACCES EAGAIN EBADF EBUSY ECHILD EEXIST EFAULT EFBIG EINTR EINVAL EIO EISDIR ENODEV
        ENOENT ENOMEM ENOPARAM ENOSPC ENOTBLK ENOTDIR ENOTTY ENXIO EPERM ERANGE ERESTARTSYS EROFS
    }
}

impl Error {
    const fn checked(errno: c_int) -> Option<Self> {
        match NonZeroI32::new(errno) {
            Some(number) if errno < 0 && errno >= -(c::MAX_ERRNO as c_int) => Some(Self(number)),
            _ => None,
        }
    }

    /// A number that is no negative errno becomes `EINVAL`.
    pub fn from_errno(errno: c_int) -> Self {
        Self::checked(errno).unwrap_or(code::EINVAL)
    }

    /// The negative number.
    pub fn to_errno(self) -> c_int {
        self.0.get()
    }

    /// As `ERR_PTR()`.
    pub fn to_ptr<T>(self) -> *mut T {
        core::ptr::without_provenance_mut(self.0.get() as usize)
    }
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        code::ENOMEM
    }
}

impl From<TryFromIntError> for Error {
    fn from(_: TryFromIntError) -> Self {
        code::EINVAL
    }
}

impl From<Utf8Error> for Error {
    fn from(_: Utf8Error) -> Self {
        code::EINVAL
    }
}

impl From<Infallible> for Error {
    fn from(never: Infallible) -> Self {
        match never {}
    }
}

/// For what a C function returns: a negative number is an errno.
#[inline]
pub fn to_result(status: c_int) -> Result {
    if status < 0 {
        return Err(Error::from_errno(status));
    }
    Ok(())
}

/// As `IS_ERR()` and `PTR_ERR()`.
pub fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    let errno = c_int::try_from(pointer.addr() as isize).ok();
    errno.and_then(Error::checked).map_or(Ok(pointer), Err)
}

/// For what a callback returns to C: the value, or the negative errno.
pub fn from_result<T: From<i16>, F: FnOnce() -> Result<T>>(call: F) -> T {
    // By the invariant, an errno fits.
    call().unwrap_or_else(|error| T::from(error.to_errno() as i16))
}
