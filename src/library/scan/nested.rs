// SPDX-License-Identifier: GPL-2.0

//! The images among the files of another.

use std::collections::HashSet;

use super::file::{holds_disk, FileDevice, Holder};
use super::findings::{Found, Step};
use super::level::Level;
use super::search::Search;
use super::wrappers::SMALLEST_IMAGE;
use crate::format::{unless_damaged, Kind, Options, Result, Volume};
use crate::inodes::SortedWalk;
use crate::source::{Device, HostSource};

/// What a name counts as, in bytes searched.
const NAME_COST: u64 = 512;

impl Search<'_> {
    /// Searches the files of every image in the listing, and of those that this adds.
    pub fn enter_all(&mut self) -> Result {
        let mut index = 0;
        while index < self.listing.found.len() {
            self.enter_files(index, &|_| true)?;
            index += 1;
        }
        Ok(())
    }

    /// Searches those files of the image with this index whose ids are promising.
    pub fn enter_files(&mut self, index: usize, is_promising: &dyn Fn(u64) -> bool) -> Result {
        let image = self.listing.found[index].clone();
        if !image.is_readable() || holds_disk(image.format) {
            return Ok(());
        }
        (self.is_nested, self.is_in_files) = (true, true);
        self.within_limits(|search| {
            let mut source =
                HostSource::with_devices(image.device.clone(), search.settings.devices);
            source.prefer_liblzma();
            let options = Options {
                format: Some(image.format),
                extra_devices: source.extra_devices(),
                ..search.settings.options
            };
            let volume = Volume::open(&source, &options).map_err(|(_, error)| error)?;
            let holder = Holder::new(source, volume, &search.decoded);
            let searched = search.search_files(&image, &holder, is_promising);
            holder.source.shrink();
            searched
        })
    }

    fn search_files(
        &mut self,
        image: &Found,
        holder: &std::sync::Arc<Holder>,
        is_promising: &dyn Fn(u64) -> bool,
    ) -> Result {
        let mut linked = HashSet::new();
        for entry in SortedWalk::new(holder.inodes(), b".", holder.inodes().root()?, usize::MAX) {
            self.searched.spend(NAME_COST + entry.path.len() as u64)?;
            let Some(inode) = unless_damaged(entry.inode)? else {
                continue;
            };
            let stat = &inode.attributes;
            if stat.kind != Kind::File
                || stat.size < SMALLEST_IMAGE
                || !is_promising(inode.id)
                || (stat.links > 1 && !linked.insert(inode.id))
            {
                continue;
            }
            let device = Device::from(FileDevice::new(holder, inode.id)?);
            let path = String::from_utf8_lossy(&entry.path[2..]).into_owned();
            let mut origin = image.place.clone().onto(Step::Volume(device.clone()));
            origin
                .wrappers
                .push(format!("{} file ({path})", image.format));
            origin.names.push(path);
            let depth = origin.route.len();
            self.search(Level::new(device, origin, depth))?;
        }
        Ok(())
    }
}
