// SPDX-License-Identifier: GPL-2.0

//! The numbers of ioctls, laid out as the architecture has them.

#![allow(non_snake_case)]

use crate::c;

const fn number<T>(direction: u32, kind: u32, nr: u32) -> u32 {
    const { assert!(size_of::<T>() <= c::_IOC_SIZEMASK as usize) };
    (direction << c::_IOC_DIRSHIFT)
        | (kind << c::_IOC_TYPESHIFT)
        | (nr << c::_IOC_NRSHIFT)
        | ((size_of::<T>() as u32) << c::_IOC_SIZESHIFT)
}

/// For an ioctl that gives user space a `T`.
pub const fn _IOR<T>(kind: u32, nr: u32) -> u32 {
    number::<T>(c::_IOC_READ, kind, nr)
}

/// For an ioctl that takes a `T` from user space.
pub const fn _IOW<T>(kind: u32, nr: u32) -> u32 {
    number::<T>(c::_IOC_WRITE, kind, nr)
}
