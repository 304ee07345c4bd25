// SPDX-License-Identifier: GPL-2.0

//! Where the pages of a regular file are.

use crate::sys::cache::Cache;

/// The default is the inode's own page cache.
#[derive(Default)]
pub(crate) struct Content(pub(super) Place);

#[derive(Default)]
pub(super) enum Place {
    #[default]
    Own,
    /// In a mapping that other inodes use too. It has our `address_space_operations`.
    Shared(Cache),
    /// On the device. The inode's own page cache has those that the device cannot give.
    Dax,
}

impl Content {
    /// Pages that [`dax_extent`](super::FileSystem::dax_extent) finds.
    pub(crate) fn dax() -> Self {
        Self(Place::Dax)
    }
}
