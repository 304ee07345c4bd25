// SPDX-License-Identifier: GPL-2.0

//! An open image as the module sees it: inodes, names and extents, with no paths.
//!
//! | Module | Job |
//! |---|---|
//! | `content` | inodes, lookups and the bytes of files |
//! | `listing` | the names in one directory |
//! | `walk` | every entry under a directory, once |
//! | `sorted` | the same, in the order of the paths |
//! | `xattrs` | an inode's xattrs |
//! | `composefs` | files whose content is not in the image |

mod composefs;
mod content;
mod listing;
mod sorted;
mod walk;
mod xattrs;

pub use composefs::NO_OBJECT_STORE;
pub use content::{content_size, device_numbers, Inodes, Piece};
pub use listing::Child;
pub(crate) use listing::Listing;
pub use sorted::SortedWalk;
pub use walk::{Entry, Walk};
pub use xattrs::{Xattr, XATTR_MAX};
