// SPDX-License-Identifier: GPL-2.0

//! Opens a file as an image, and reads what is in that by path.
//!
//! | Module | Job |
//! |---|---|
//! | `options`, `open` | which image of a file to open, and the ways to open one |
//! | `input`, `choice` | finds the images that a file holds, and the one that is meant |
//! | `reader` | an open image: directories, attributes and symlinks |
//! | `file` | a regular file, as `Read + Seek` |
//! | `resolve` | from a path to its inode |
//! | `pattern` | paths by pattern |
//! | `skipped` | whether a filesystem needs what its sparse image skips |

mod choice;
mod file;
mod input;
mod open;
mod options;
mod pattern;
mod reader;
mod resolve;
mod skipped;

pub use file::File;
pub(crate) use input::{explain, Input};
pub use options::{Disks, OpenOptions};
pub use pattern::Pattern;
pub use reader::{ImageReader, ReadDir};
