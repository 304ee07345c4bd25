// SPDX-License-Identifier: GPL-2.0

//! The library's error type.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::escaped::Escaped;
use crate::format;
use crate::inodes::Inodes;
use crate::scan::Found;

/// The result of anything that can fail with an [`Error`].
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// What went wrong, and with which path. It shows as `path: context: kind`, in one line that is safe
/// to print.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    path: Option<PathBuf>,
    context: Vec<String>,
    kind: ErrorKind,
}

/// What went wrong.
#[derive(Debug)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The file could not be opened as an image.
    Unopened {
        /// The format that it was recognised as, if any.
        format: Option<&'static str>,
        /// Why not.
        cause: format::Error,
    },
    /// The file holds several images, and nothing says which is meant.
    Several(Vec<Found>),
    /// The file does not hold an image with the number that was asked for.
    NoSuchImage {
        /// That number.
        number: usize,
        /// How many it holds.
        count: usize,
    },
    /// No image in the file has the name that was asked for. These are the ones that it holds.
    NoSuchName(String, Vec<Found>),
    /// The file holds only images of formats that zrofs does not read, or one of those was chosen.
    Unread(Vec<Found>),
    /// What wraps the image gives this reason to think that its bytes are wrong.
    Unverified(String),
    /// The bytes of an image were asked for, and the file ends before they do.
    Truncated,
    /// A part of the image could not be read.
    Image(format::Error),
    /// A path is missing, or the system failed.
    Io(io::Error),
    /// The name is taken, and overwriting was not asked for.
    Exists,
    /// The files to extract need more than this, which is all that is free.
    NoRoom(Room),
    /// The path of the archive names a directory.
    ArchiveIsDirectory,
    /// The result of a conversion cannot go where it was asked to.
    BadOutput(Error),
    /// A file cannot be converted in place, as the result cannot be given its owner.
    OwnerNotKept(io::Error),
    /// The request makes no sense for this file, for the given reason.
    Refused(String),
    /// The [`Observer`](crate::Observer) asked to stop.
    Cancelled,
}

/// What a disk has free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    /// This many bytes.
    Bytes(u64),
    /// This many inodes.
    Inodes(u64),
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.kind
    }

    /// Gives up all but the [`kind`](Self::kind).
    pub fn into_kind(self) -> ErrorKind {
        self.0.kind
    }

    /// The file, or the path within an image, that it concerns. A failure of an open image as a
    /// whole has none.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// What was being done or looked at, from the outside in.
    pub fn context(&self) -> &[String] {
        &self.0.context
    }

    /// What is the matter with the image or its device, if that is where the failure lies.
    pub fn cause(&self) -> Option<format::Error> {
        match *self.kind() {
            ErrorKind::Image(cause) | ErrorKind::Unopened { cause, .. } => Some(cause),
            _ => None,
        }
    }

    pub(crate) fn refused(reason: impl Into<String>) -> Self {
        ErrorKind::Refused(reason.into()).into()
    }

    pub(crate) fn at(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.path = Some(path.into());
        self
    }

    /// Says which path failed, unless that is said.
    pub fn or_at(self, path: &Path) -> Self {
        match self.path() {
            Some(_) => self,
            None => self.at(path),
        }
    }

    /// For a path within an image.
    pub(crate) fn at_bytes(self, path: &[u8]) -> Self {
        self.at(OsStr::from_bytes(path))
    }

    /// Names the object that has the content of the inode `id`, if one has.
    pub fn in_file(self, image: Inodes<'_>, id: u64) -> Self {
        match image.object_of(id).filter(|_| self.cause().is_some()) {
            Some(name) => self.during(format!("object {}", Escaped(&name))),
            None => self,
        }
    }

    pub(crate) fn during(mut self, step: impl Into<String>) -> Self {
        self.0.context.insert(0, step.into());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = self.path() {
            write!(f, "{}: ", Escaped::path(path))?;
        }
        (self.context().iter()).try_for_each(|step| write!(f, "{step}: "))?;
        self.kind().fmt(f)
    }
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unopened {
                format: Some(format),
                cause,
            } => write!(f, "{format}: {cause}"),
            Self::Unopened { cause, .. } | Self::Image(cause) => cause.fmt(f),
            Self::Several(found) => write!(f, "it holds {} images", found.len()),
            Self::NoSuchImage { number, count } => {
                write!(f, "there is no image {number}: it holds {count}")
            }
            Self::NoSuchName(name, _) => {
                write!(f, "no image is called {}", Escaped(name.as_bytes()))
            }
            Self::Unread(found) => {
                let mut formats = Vec::from_iter(found.iter().map(|it| it.format));
                formats.sort_unstable();
                formats.dedup();
                write!(f, "zrofs does not read {}", formats.join(" or "))
            }
            Self::Unverified(reason) => Escaped(reason.as_bytes()).fmt(f),
            Self::Truncated => f.write_str("the image is truncated"),
            Self::Io(error) => error.fmt(f),
            Self::Exists => f.write_str("it exists"),
            Self::NoRoom(Room::Bytes(free)) => write!(f, "not enough space: {free} bytes are free"),
            Self::NoRoom(Room::Inodes(free)) => {
                write!(f, "not enough space: {free} inodes are free")
            }
            Self::ArchiveIsDirectory => {
                f.write_str("it is a directory, not the name of an archive")
            }
            Self::BadOutput(error) => write!(f, "cannot write to {error}"),
            Self::OwnerNotKept(error) => write!(f, "cannot keep the owner: {error}"),
            Self::Refused(reason) => f.write_str(reason),
            Self::Cancelled => f.write_str("cancelled"),
        }
    }
}

impl std::error::Error for Error {}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        Self(Box::new(Details {
            path: None,
            context: Vec::new(),
            kind,
        }))
    }
}

impl From<format::Error> for Error {
    fn from(cause: format::Error) -> Self {
        ErrorKind::Image(cause).into()
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        ErrorKind::Io(error).into()
    }
}

/// For `Read` and its like. `io::Error::downcast` gives the error back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match (error.kind(), error.cause()) {
            (ErrorKind::Io(error), _) => error.kind(),
            (ErrorKind::Exists, _) => io::ErrorKind::AlreadyExists,
            (ErrorKind::NoRoom(_), _) => io::ErrorKind::StorageFull,
            (_, Some(format::Error::System(kind))) => kind,
            (_, Some(format::Error::NoMemory)) => io::ErrorKind::OutOfMemory,
            (_, Some(_)) => io::ErrorKind::InvalidData,
            (_, None) => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Adds to the error of a result.
pub(crate) trait Locate<T> {
    /// Says which path failed.
    fn at(self, path: &Path) -> Result<T>;

    /// Says what was being done.
    #[cfg(any(feature = "e2compr", feature = "lofi"))]
    fn during<S: Into<String>>(self, step: impl FnOnce() -> S) -> Result<T>;
}

impl<T, E: Into<Error>> Locate<T> for Result<T, E> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| error.into().at(path))
    }

    #[cfg(any(feature = "e2compr", feature = "lofi"))]
    fn during<S: Into<String>>(self, step: impl FnOnce() -> S) -> Result<T> {
        self.map_err(|error| error.into().during(step()))
    }
}

/// Returns an error unless the condition holds: a refusal with a formatted reason, or a given one.
macro_rules! ensure {
    ($condition:expr, $reason:literal $($arguments:tt)*) => {
        if !$condition {
            return Err($crate::failure::Error::refused(format!($reason $($arguments)*)));
        }
    };
    ($condition:expr, $error:expr) => {
        if !$condition {
            return Err($error.into());
        }
    };
}
pub(crate) use ensure;
