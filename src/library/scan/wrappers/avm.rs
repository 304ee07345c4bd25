// SPDX-License-Identifier: GPL-2.0

//! The dummy header that lets an ext2 image pass for SquashFS in a FRITZ!Box update.

use super::interface::{Contents, Cost, Sighting, Sign, Wrapper};
use super::region::Region;
use crate::format::{foreign, Result};
use crate::sparse::is_blank;

const HEADER_LEN: usize = 256;

pub const WRAPPER: Wrapper = Wrapper {
    name: "AVM",
    sign: Sign::Anywhere {
        mark: foreign::AVM.bytes,
        confirm: |bytes| bytes.get(4..HEADER_LEN).is_some_and(is_blank),
    },
    cost: Cost::Header,
    open,
};

/// The header gives no length, so the region is only the start of what follows.
fn open(seen: &Sighting<'_>) -> Result<Contents> {
    Ok(vec![Region::new(
        seen.at + HEADER_LEN as u64,
        1,
        "AVM header".into(),
    )]
    .into())
}
