// SPDX-License-Identifier: GPL-2.0

//! An open image, by path.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::failure::{Locate, Result};
use crate::format::{Attributes, Inode, Kind, Volume};
use crate::inodes::{Child, Inodes, Listing, Xattr};
use crate::scan::Place;
use crate::source::HostSource;

/// How many names a [`ReadDir`] holds at once.
const HELD_NAMES: usize = 1024;

/// An open image. Any number of threads may use it at once, and clones share its caches.
///
/// Each path starts at the image's root, with or without a `/`. Neither `..` nor a symlink leads
/// out of the image.
#[derive(Clone)]
pub struct ImageReader(Arc<Opened>);

struct Opened {
    source: HostSource,
    volume: Volume,
    place: Place,
}

impl ImageReader {
    pub(super) fn new(source: HostSource, volume: Volume, place: Place) -> Self {
        Self(Arc::new(Opened {
            source,
            volume,
            place,
        }))
    }

    /// The name of its format, such as `squashfs`.
    pub fn format(&self) -> &'static str {
        self.0.volume.name
    }

    /// Where it is in the file that was opened.
    pub fn place(&self) -> &Place {
        &self.0.place
    }

    /// The same image, by inode.
    pub fn inodes(&self) -> Inodes<'_> {
        Inodes {
            source: &self.0.source,
            volume: &self.0.volume,
        }
    }

    /// The inode at `path`. If that is a symlink and `follow` is set, the one that it leads to.
    pub fn resolve(&self, path: impl AsRef<Path>, follow: bool) -> Result<Inode> {
        let path = path.as_ref().as_os_str().as_bytes();
        Ok(self.inodes().canonicalize(path, follow)?.1)
    }

    /// Resolves `path`, which must lead to an inode of this kind.
    pub(crate) fn resolve_as(&self, path: &Path, kind: Kind) -> Result<Inode> {
        let inode = self.resolve(path, kind != Kind::Symlink)?;
        let wrong = match kind {
            _ if inode.attributes.kind == kind => return Ok(inode),
            Kind::Directory => io::Error::new(io::ErrorKind::NotADirectory, "not a directory"),
            Kind::Symlink => io::Error::new(io::ErrorKind::InvalidInput, "not a symlink"),
            _ => io::Error::new(io::ErrorKind::InvalidInput, "not a regular file"),
        };
        Err(wrong).at(path)
    }

    /// What `stat` shows of `path`.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Attributes> {
        Ok(self.resolve(path, true)?.attributes)
    }

    /// What `lstat` shows of `path`.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Attributes> {
        Ok(self.resolve(path, false)?.attributes)
    }

    /// The target of the symlink at `path`.
    pub fn read_link(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let path = path.as_ref();
        let target = self
            .inodes()
            .read_link(&self.resolve_as(path, Kind::Symlink)?);
        Ok(OsString::from_vec(target.at(path)?).into())
    }

    /// The xattrs of `path`. A symlink has its own.
    pub fn xattrs(&self, path: impl AsRef<Path>) -> Result<Vec<Xattr>> {
        let path = path.as_ref();
        self.inodes().xattrs(&self.resolve(path, false)?).at(path)
    }

    /// The names in the directory at `path`, in the image's order and without `.` and `..`.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<ReadDir> {
        let path = path.as_ref();
        Ok(ReadDir {
            directory: self.resolve_as(path, Kind::Directory)?,
            image: self.clone(),
            path: path.into(),
            listing: Listing::new(),
        })
    }
}

/// An iterator over a directory. If that is damaged, it gives the names before the damage and then
/// one error.
pub struct ReadDir {
    image: ImageReader,
    path: PathBuf,
    directory: Inode,
    listing: Listing,
}

impl Iterator for ReadDir {
    type Item = Result<Child>;

    fn next(&mut self) -> Option<Self::Item> {
        let child = self
            .listing
            .next(self.image.inodes(), &self.directory, HELD_NAMES)?;
        Some(child.at(&self.path))
    }
}
