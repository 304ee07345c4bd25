// SPDX-License-Identifier: GPL-2.0

//! Reads SquashFS, EROFS, cramfs, ext2 with e2compr, lofi, Android sparse and cloop images, with the
//! parsers of the zrofs kernel module. An image may be a file of its own, or lie inside firmware, an
//! AppImage or a disk.
//!
//! ```
//! use std::io::{Read, Seek, SeekFrom};
//! use zrofs_image::ImageReader;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/erofs/mkfs19-metabox-lzma.img");
//! let image = ImageReader::open(path)?;
//! for child in image.read_dir("/")? {
//!     println!("{:?}", child?.name);
//! }
//! let mut file = image.open_file("a/größe")?;
//! file.seek(SeekFrom::Start(1))?;
//! let reader = std::thread::spawn(move || std::io::read_to_string(file.take(3)));
//! assert_eq!(reader.join().unwrap()?, "tf8");
//! # Ok(())
//! # }
//! ```
//!
//! The library never prints. Whatever takes long tells an [`Observer`] of its progress, and lets it
//! cancel. A failure is an [`Error`], which carries the path that it concerns.
//!
//! | Module | Job |
//! |---|---|
//! | [`image`] | opens a file; paths, directories and files within the image |
//! | [`check`] | decodes everything, and names what is damaged |
//! | [`extract`] | unpacks an image, or all those of a file, into a directory or a tar archive |
//! | [`convert`] | compresses and uncompresses lofi and e2compr files |
//! | `fuse` | serves an image to the kernel, with the Cargo feature of that name |
//! | [`attached`] | the files that loop devices show |
//! | `failure`, `observer`, `escaped` | the error type, the callbacks, and names that are safe to print |
//! | `parallel`, `unfinished`, `sparse` | what extracting and converting share |
//!
//! The layers below those know no paths. They fail with a [`format::Error`], which is the cause
//! inside an [`Error`].
//!
//! | Module | Job |
//! |---|---|
//! | [`scan`] | the search for the images inside a file |
//! | [`inodes`] | an open image by inode, as a filesystem server wants it |
//! | [`source`] | an image's bytes, as stored and as decoded |
//! | [`format`](mod@format), [`codec`], [`plan`] | the module's own formats, decoders and read planner |
//! | [`env`](mod@env) | what those need in place of the kernel |

#![warn(missing_docs)]
#![deny(clippy::print_stderr, clippy::print_stdout)]

#[path = "../codec/mod.rs"]
pub mod codec;
#[path = "../error.rs"]
mod error;
#[path = "../format/mod.rs"]
pub mod format;
#[path = "../read/plan/mod.rs"]
pub mod plan;

pub mod attached;
pub mod check;
#[cfg(any(feature = "e2compr", feature = "lofi"))]
pub mod convert;
pub mod env;
mod escaped;
pub mod extract;
mod failure;
#[cfg(feature = "fuse")]
pub mod fuse;
pub mod image;
pub mod inodes;
mod observer;
mod parallel;
pub mod scan;
pub mod source;
mod sparse;
mod unfinished;

pub use escaped::Escaped;
pub use failure::{Error, ErrorKind, Result, Room};
pub use image::{File, ImageReader, OpenOptions};
pub use observer::{Notice, Observer, Task};
pub use sparse::write_sparse;

impl std::error::Error for format::Error {}

/// Has the doctests compile the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../Documentation/library.md")]
struct Manual;
