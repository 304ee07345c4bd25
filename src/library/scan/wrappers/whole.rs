// SPDX-License-Identifier: GPL-2.0

//! Files that are only named. An image that one stores is in one piece, and is found as in any
//! other bytes.

use super::interface::{Contents, Cost, Searcher, Sighting, Sign, Unread, Wrapper};
use super::region::Region;
use crate::format::{Foreign, Result};

pub const fn wrapper(name: &'static str, kind: Foreign) -> Wrapper {
    Wrapper {
        name,
        sign: Sign::Start(kind),
        cost: Cost::Label,
        open,
    }
}

/// A live system's ISO is as good as the image in it. On a disk or a volume it is the filesystem.
pub const ISO: Wrapper = Wrapper {
    open: |seen, search| match seen.fills_a_volume {
        true => Ok(Unread::new("iso9660", Foreign::Iso.name(), "7z", 0).into()),
        false => open(seen, search),
    },
    ..wrapper("ISO 9660", Foreign::Iso)
};

fn open(seen: &Sighting<'_>, _: &mut dyn Searcher) -> Result<Contents> {
    Ok(vec![Region::new(0, seen.device.size(), seen.name.into())].into())
}
