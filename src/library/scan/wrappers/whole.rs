// SPDX-License-Identifier: GPL-2.0

//! Files that are only named. An image that one stores in one piece is found as in any other bytes.

use super::interface::{Contents, Cost, Sighting, Sign, Wrapper};
use super::region::Region;
use crate::format::{Foreign, Result};

pub const fn wrapper(name: &'static str, kind: Foreign) -> Wrapper {
    Wrapper {
        name,
        sign: Sign::Start(kind),
        cost: Cost::Header,
        open,
    }
}

fn open(seen: &Sighting<'_>) -> Result<Contents> {
    Ok(vec![Region::new(0, seen.device.size(), seen.name.into())].into())
}
