// SPDX-License-Identifier: GPL-2.0

//! An open image that owns its source and its volume in public fields.

use std::ops::Range;

use zrofs_image::format::{Error, Extent, Flow, Inode, Options, Result, Volume};
use zrofs_image::inodes::Inodes;
pub use zrofs_image::inodes::{device_numbers, Piece, Xattr};
use zrofs_image::source::HostSource;
use zrofs_image::ErrorKind;

/// See [`Inodes`], which has most of these methods.
pub struct Image {
    pub source: HostSource,
    pub volume: Volume,
}

impl Image {
    pub fn open(
        source: HostSource,
        options: Options,
    ) -> Result<Self, (Option<&'static str>, Error)> {
        let options = Options {
            extra_devices: source.extra_devices(),
            ..options
        };
        let volume = Volume::open(&source, &options)?;
        Ok(Self { source, volume })
    }

    pub(crate) fn inodes(&self) -> Inodes<'_> {
        Inodes {
            source: &self.source,
            volume: &self.volume,
        }
    }

    pub fn root(&self) -> Result<Inode> {
        self.inodes().root()
    }

    pub fn inode(&self, id: u64) -> Result<Inode> {
        self.inodes().inode(id)
    }

    pub fn resolve(&self, path: &[u8], follow: bool) -> anyhow::Result<Inode> {
        Ok(self.canonicalize(path, follow)?.1)
    }

    pub fn canonicalize(&self, path: &[u8], follow: bool) -> anyhow::Result<(Vec<Vec<u8>>, Inode)> {
        // Callers tell the two kinds of failure apart by downcasting.
        let unwrap = |error: zrofs_image::Error| match error.into_kind() {
            ErrorKind::Image(cause) => anyhow::Error::new(cause),
            ErrorKind::Io(error) => error.into(),
            kind => zrofs_image::Error::from(kind).into(),
        };
        self.inodes().canonicalize(path, follow).map_err(unwrap)
    }

    pub fn read(&self, inode: &Inode, sink: impl FnMut(Piece<'_>) -> Result) -> Result {
        self.inodes().stream(inode, sink)
    }

    pub fn read_extent(&self, extent: &Extent, sink: impl FnMut(Piece<'_>) -> Result) -> Result {
        self.inodes().stream_extent(extent, sink)
    }

    pub fn for_each_extent(
        &self,
        inode: &Inode,
        range: Range<u64>,
        visit: impl FnMut(&Extent, Range<u64>) -> Result<Flow>,
    ) -> Result {
        self.inodes().for_each_extent(inode, range, visit)
    }

    pub fn read_at(&self, inode: &Inode, buffer: &mut [u8], offset: u64) -> Result {
        self.inodes().read_at(inode, buffer, offset)
    }

    pub fn read_extent_at(&self, extent: &Extent, buffer: &mut [u8], offset: u64) -> Result {
        self.inodes().read_extent_at(extent, buffer, offset)
    }

    pub fn read_dense(&self, inode: &Inode, mut sink: impl FnMut(&[u8]) -> Result) -> Result {
        self.read(inode, |piece| piece.spell_out(&mut sink))
    }

    pub fn read_link(&self, symlink: &Inode) -> Result<Vec<u8>> {
        self.inodes().read_link(symlink)
    }

    pub fn xattrs(&self, inode: &Inode) -> Result<Vec<Xattr>> {
        self.inodes().xattrs(inode)
    }
}
