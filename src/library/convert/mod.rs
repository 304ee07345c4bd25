// SPDX-License-Identifier: GPL-2.0

//! Compresses and uncompresses files, on all cores.
//!
//! The result replaces the input, or goes to another path. Either way it is whole or absent, and has
//! the input's owner, permissions and xattrs as far as they can be kept.
//!
//! | Module | Job |
//! |---|---|
//! | [`lofi`] | disk images, as Solaris's `lofiadm` compresses them |
//! | [`e2compr`] | the files of an ext2 image |
//! | `original` | the input, and replacing it safely |
//! | `access` | the result's owner, permissions and xattrs |

mod access;
#[cfg(feature = "e2compr")]
pub mod e2compr;
#[cfg(feature = "lofi")]
pub mod lofi;
mod original;

pub use original::Job;
