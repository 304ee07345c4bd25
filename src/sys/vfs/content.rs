// SPDX-License-Identifier: GPL-2.0

//! Where the pages of a regular file are.

use kernel::prelude::*;

use super::{address_space, file, FileSystem, SuperBlock};
use crate::sys::c;
use crate::sys::cache::{Cache, CacheSet};
use crate::sys::page_cache::MAX_FOLIO;

/// The default is the inode's own page cache.
#[derive(Default)]
pub(crate) struct Content(Place);

#[derive(Default)]
enum Place {
    #[default]
    Own,
    /// In a mapping that other inodes use too. It has our `address_space_operations`.
    Shared(Cache),
    /// On the device. The cache has those that cannot be mapped from there.
    #[cfg(CONFIG_FS_DAX)]
    Dax(Cache),
}

impl Content {
    /// Page cache in common with all files of `set` that have this name and size.
    ///
    /// A file of a nested mount shares nothing with the mounts below it, as it holds its own folios
    /// locked while it reads theirs.
    pub(crate) fn shared<F: FileSystem>(
        superblock: &SuperBlock<F>,
        set: &CacheSet,
        name: &[u8],
        size: u64,
    ) -> Result<Self> {
        let operations = address_space::Operations::<F>::TABLE;
        // SAFETY: The depth never changes. The table has the `FOLIO_OPERATIONS`, and the module has
        // only one `F`.
        let cache = unsafe {
            let level = (*superblock.as_raw()).s_stack_depth as usize + 1;
            set.find(name, i64::try_from(size)?, level, operations)
        };
        Ok(Self(Place::Shared(cache?)))
    }

    /// Pages that [`FileSystem::dax_extent`] finds, if this kernel has DAX.
    pub(crate) fn dax() -> Result<Self> {
        // A fault hands over one page, and the core would map the whole of a larger folio.
        #[cfg(CONFIG_FS_DAX)]
        let place = Place::Dax(Cache::with_max_folio(crate::sys::PAGE)?);
        #[cfg(not(CONFIG_FS_DAX))]
        let place = Place::Own;
        Ok(Self(place))
    }

    /// Gives a file its mapping and operations. Returns the cache of its folios, if that is apart.
    ///
    /// # Safety
    ///
    /// `raw` is a new inode of an `F`, which keeps the cache for as long as it has this mapping.
    pub(super) unsafe fn attach<F: FileSystem>(self, raw: *mut c::inode) -> Option<Cache> {
        // SAFETY: By the contract.
        unsafe {
            c::zrofs_inode_set_fop(raw, file::Operations::<F>::FILE);
            match self.0 {
                Place::Own => {
                    c::zrofs_mapping_set_max_folio((*raw).i_mapping, MAX_FOLIO as usize);
                    None
                }
                Place::Shared(cache) => {
                    (*raw).i_mapping = cache.as_raw();
                    Some(cache)
                }
                #[cfg(CONFIG_FS_DAX)]
                Place::Dax(cache) => {
                    super::dax::Operations::<F>::attach(raw);
                    Some(cache)
                }
            }
        }
    }
}
