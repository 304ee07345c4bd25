// SPDX-License-Identifier: GPL-2.0

//! Integers from untrusted bytes, and arithmetic on them that cannot panic.

use super::{Error, Result};

/// The byte order of an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endian {
    /// Least significant byte first.
    Little,
    /// Most significant byte first.
    Big,
}

impl Endian {
    /// The name that `zrofs info` prints.
    pub fn name(self) -> &'static str {
        match self {
            Self::Little => "little-endian",
            Self::Big => "big-endian",
        }
    }
}

/// Reads the fields of a record in order.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    rest: &'a [u8],
    endian: Endian,
}

const SHORT: Error = Error::Corrupt("record is cut short");

macro_rules! integer_fields {
    ($($type:ident)*) => {$(
        #[doc = concat!("The next `", stringify!($type), "`.")]
        #[inline]
        pub fn $type(&mut self) -> Result<$type> {
            let bytes = self.array()?;
            Ok(match self.endian {
                Endian::Little => $type::from_le_bytes(bytes),
                Endian::Big => $type::from_be_bytes(bytes),
            })
        }
    )*};
}

impl<'a> Fields<'a> {
    /// Starts at the first of `bytes`.
    #[inline]
    pub fn new(bytes: &'a [u8], endian: Endian) -> Self {
        Self {
            rest: bytes,
            endian,
        }
    }

    /// Starts at the first of `bytes`, which are little-endian.
    #[inline]
    pub fn little(bytes: &'a [u8]) -> Self {
        Self::new(bytes, Endian::Little)
    }

    /// The next `len` bytes.
    #[inline]
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        let (head, rest) = self.rest.split_at_checked(len).ok_or(SHORT)?;
        self.rest = rest;
        Ok(head)
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (head, rest) = self.rest.split_first_chunk().ok_or(SHORT)?;
        self.rest = rest;
        Ok(*head)
    }

    /// Passes over `len` bytes.
    #[inline]
    pub fn skip(&mut self, len: usize) -> Result<&mut Self> {
        self.bytes(len)?;
        Ok(self)
    }

    /// What has not been read yet.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    integer_fields!(u8 u16 u32 u64);
}

const OUT_OF_RANGE: Error = Error::Corrupt("offset or size out of range");

/// Arithmetic on numbers from an image, where an overflow means that the image is corrupt.
pub trait Checked: Sized {
    /// `self + other`.
    fn plus(self, other: Self) -> Result<Self>;
    /// `self - other`.
    fn minus(self, other: Self) -> Result<Self>;
    /// `self * other`.
    fn times(self, other: Self) -> Result<Self>;
    /// `self` as another integer type.
    #[inline]
    fn narrow<T: TryFrom<Self>>(self) -> Result<T> {
        T::try_from(self).map_err(|_| OUT_OF_RANGE)
    }
}

macro_rules! impl_checked {
    ($($type:ty)*) => {$(
        impl Checked for $type {
            #[inline]
            fn plus(self, other: Self) -> Result<Self> {
                self.checked_add(other).ok_or(OUT_OF_RANGE)
            }
            #[inline]
            fn minus(self, other: Self) -> Result<Self> {
                self.checked_sub(other).ok_or(OUT_OF_RANGE)
            }
            #[inline]
            fn times(self, other: Self) -> Result<Self> {
                self.checked_mul(other).ok_or(OUT_OF_RANGE)
            }
        }
    )*};
}

impl_checked!(u16 u32 u64 usize);
