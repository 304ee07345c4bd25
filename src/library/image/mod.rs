// SPDX-License-Identifier: GPL-2.0

//! Opens a file as an image, and reads what is in that by path.
//!
//! | Module | Job |
//! |---|---|
//! | `open` | finds the image that a file holds |
//! | `reader` | an open image: directories, attributes and symlinks |
//! | `file` | a regular file, as `Read + Seek` |
//! | `resolve` | from a path to its inode |

mod file;
mod open;
mod reader;
mod resolve;

pub use file::File;
pub use open::{Disks, OpenOptions};
pub use reader::{ImageReader, ReadDir};
