// SPDX-License-Identifier: GPL-2.0

//! An open image as the module sees it: inodes, names and extents, with no paths.
//!
//! | Module | Job |
//! |---|---|
//! | `content` | inodes, lookups and the bytes of files |
//! | `listing` | the names in one directory |
//! | `walk` | every entry under a directory, once |
//! | `xattrs` | an inode's xattrs |

mod content;
mod listing;
mod walk;
mod xattrs;

pub use content::{content_size, device_numbers, Inodes, Piece};
pub use listing::Child;
pub(crate) use listing::Listing;
pub use walk::{Entry, Walk};
pub use xattrs::{Xattr, XATTR_MAX};
