// SPDX-License-Identifier: GPL-2.0

//! The errnos that the `kernel` crate of Linux 6.12 has no constant for.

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
    name_too_long => ENAMETOOLONG,
    no_data => ENODATA,
    not_implemented => ENOSYS,
    not_supported => EOPNOTSUPP,
    restart => ERESTARTSYS,
    stale => ESTALE,
}
