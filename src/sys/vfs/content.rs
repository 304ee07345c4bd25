// SPDX-License-Identifier: GPL-2.0

//! Where the pages of a regular file are.

use kernel::prelude::*;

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
    /// On the device. The cache has those that cannot be mapped from there.
    #[cfg(CONFIG_FS_DAX)]
    Dax(Cache),
}

impl Content {
    /// Pages that [`dax_extent`](super::FileSystem::dax_extent) finds, if this kernel has DAX.
    pub(crate) fn dax() -> Result<Self> {
        // A fault hands over one page, and the core would map the whole of a larger folio.
        #[cfg(CONFIG_FS_DAX)]
        let place = Place::Dax(Cache::with_max_folio(crate::sys::PAGE)?);
        #[cfg(not(CONFIG_FS_DAX))]
        let place = Place::Own;
        Ok(Self(place))
    }
}
