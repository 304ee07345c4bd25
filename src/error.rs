// SPDX-License-Identifier: GPL-2.0

//! Why an image could not be read. The module turns this into an errno and a message.
//!
//! Portable: Kbuild and Cargo compile this same file.

#![forbid(unsafe_code)]

use core::fmt;

use crate::env::{self, SystemError};

/// The result of anything that looks at image bytes.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// The cause of a failure. Each text is a short lower-case phrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The image is not in the format that was tried.
    Foreign,
    /// The source has no bytes at all.
    Empty,
    /// The image is in the named format, and another was asked for.
    OtherFormat(&'static str),
    /// The image breaks its format's rules in the named way.
    Corrupt(&'static str),
    /// The image is valid, but needs the named feature.
    Unsupported(&'static str),
    /// The named field has a value that a later version of the format may define.
    Unknown(&'static str, u32),
    /// The image goes past the named limit of ours.
    Limit(&'static str),
    /// The mount options do not suit the image, in the named way.
    Options(&'static str),
    /// The image refers to bytes past its end.
    Truncated,
    /// The same, where the image says how long it is.
    CutShort {
        /// The least number of bytes that it must have.
        expected: u64,
        /// The number that it has.
        actual: u64,
    },
    /// An allocation failed.
    NoMemory,
    /// The device failed, or the caller was killed. Trying again may succeed.
    System(SystemError),
}

impl Error {
    /// Whether this says something about the image, and so would happen again.
    pub fn is_permanent(self) -> bool {
        !matches!(self, Self::NoMemory | Self::System(_))
    }
}

/// Turns damage into `None`, for a caller that can do without the answer. A bad block must fail
/// only its own reads. A failure that may pass, such as the device's, is still an error.
#[inline]
pub fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.is_permanent() => Ok(None),
        Err(error) => Err(error),
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Foreign => f.write_str("not an image of a known format"),
            Self::Empty => f.write_str("not an image: it is empty"),
            Self::OtherFormat(name) => {
                write!(f, "the image is {name}, not the format that was asked for")
            }
            Self::Corrupt(what) => write!(f, "corrupt image: {what}"),
            Self::Unsupported(what) => write!(f, "unsupported feature: {what}"),
            Self::Unknown(what, value) => write!(f, "unsupported feature: {what} {value:#x}"),
            Self::Limit(what) => write!(f, "limit exceeded: {what}"),
            Self::Options(what) => write!(f, "wrong options: {what}"),
            Self::Truncated => f.write_str("truncated image: it refers to bytes past its end"),
            Self::CutShort { expected, actual } => write!(
                f,
                "truncated image: expected at least {expected} bytes, found {actual}"
            ),
            Self::NoMemory => f.write_str("out of memory"),
            Self::System(error) => write!(f, "I/O error: {}", env::describe(*error)),
        }
    }
}
