// SPDX-License-Identifier: GPL-2.0

//! Which image of a file to open, and how.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use crate::observer::Observer;
use crate::scan::Nand;

/// What is opened of an image that holds a disk: lofi, simg or cloop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Disks {
    /// The filesystem on the disk. If there is none, the image itself, which shows `disk.img`.
    #[default]
    Enter,
    /// The image itself if the file is one, and otherwise the filesystem on the disk.
    KeepOutermost,
    /// Always the image itself.
    Keep,
}

/// Which image of a file to open, and how.
#[derive(Clone)]
pub struct OpenOptions<'a> {
    /// Only an image of this format will do. It is one of [`FORMATS`](crate::format::Volume::FORMATS).
    pub format: Option<&'static str>,
    /// Only the image at this [offset](crate::scan::Place::offset) will do.
    pub offset: Option<u64>,
    /// Only the image with this place in the result of [`scan`](Self::scan) will do, from 1.
    pub number: Option<NonZeroUsize>,
    /// Only the image that is [called](crate::scan::Found::is_called) this will do, or else the one
    /// [within](crate::scan::Found::is_within) something that is.
    pub name: Option<String>,
    /// Has [`scan`](Self::scan) list [nested](crate::scan::Found::is_nested) images too. `number` and `name`
    /// reach those without it.
    pub all: bool,
    /// The other pieces of a sparse image.
    pub pieces: Vec<PathBuf>,
    /// Where the spare bytes of a raw NAND dump are.
    pub nand: Nand,
    /// The object store of a composefs image.
    pub objects: Option<PathBuf>,
    /// Opens an image whose bytes may be wrong, where that would fail with
    /// [`Unverified`](crate::ErrorKind::Unverified). What a sparse image skips then reads as zeros.
    pub unverified: bool,
    /// What is opened of an image that holds a disk.
    pub disks: Disks,
    /// The extra devices of an EROFS image, in the image's order.
    pub devices: Vec<PathBuf>,
    /// The block size of a cramfs image, in place of the detected one.
    pub block_size: Option<u32>,
    /// See [`prefer_liblzma`](crate::source::HostSource::prefer_liblzma).
    pub prefer_liblzma: bool,
    /// See [`set_chunk_size`](crate::source::HostSource::set_chunk_size).
    pub chunk_size: Option<NonZeroUsize>,
    /// Follows the search, if the file needs one.
    pub observer: &'a dyn Observer,
}

impl Default for OpenOptions<'_> {
    fn default() -> Self {
        Self {
            format: None,
            offset: None,
            number: None,
            name: None,
            all: false,
            pieces: Vec::new(),
            nand: Nand::default(),
            objects: None,
            unverified: false,
            disks: Disks::default(),
            devices: Vec::new(),
            block_size: None,
            prefer_liblzma: false,
            chunk_size: None,
            observer: &(),
        }
    }
}
