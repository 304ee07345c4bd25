// SPDX-License-Identifier: GPL-2.0

//! What AVM puts into a FRITZ!Box update: a dummy header that lets an ext2 image pass for SquashFS,
//! and a gap in the middle of the SquashFS, where the CPU looks for its NMI handler.

use super::interface::{Contents, Cost, Reading, Searcher, Sighting, Sign, Wrapper};
use super::region::Region;
use crate::format::fields::{Endian, Fields};
use crate::format::{foreign, Error, Result};
use crate::source::{Joined, Origin};
use crate::sparse::is_blank;

const HEADER_LEN: usize = 256;

/// How far into the gap its mark is. The firmware's length and the gap's come just before.
const GAP_MARK_AT: u64 = 0x48;

pub const HEADER: Wrapper = Wrapper {
    name: "AVM",
    sign: Sign::Anywhere {
        marks: &[foreign::AVM.bytes],
        confirm: |bytes| bytes.get(4..HEADER_LEN).is_some_and(is_blank),
    },
    cost: Cost::Header,
    open: open_header,
};

pub const GAP: Wrapper = Wrapper {
    name: "AVM's NMI gap",
    sign: Sign::Anywhere {
        marks: &[b"NMI Boot Vector\0"],
        confirm: |_| true,
    },
    cost: Cost::Header,
    open: open_gap,
};

/// The header gives no length, so the region is only the start of what follows.
fn open_header(seen: &Sighting<'_>, _: &mut dyn Searcher) -> Result<Contents> {
    let start = Region {
        is_guess: true,
        ..Region::new(seen.at + HEADER_LEN as u64, 1, "AVM header".into())
    };
    Ok(vec![start].into())
}

fn open_gap(seen: &Sighting<'_>, _: &mut dyn Searcher) -> Result<Contents> {
    let start = seen.at.checked_sub(GAP_MARK_AT).ok_or(Error::Foreign)?;
    let len = seen.device.read_array::<4>(seen.at - 4)?;
    let len = match Fields::new(&len, Endian::Big).u32()? {
        len @ (256 | 4096) => u64::from(len),
        _ => return Err(Error::Foreign),
    };
    let mut rest = Joined::new(seen.device.clone());
    rest.push(start, Origin::At(0))?;
    rest.push(
        seen.device.size().saturating_sub(start + len),
        Origin::At(start + len),
    )?;
    let reading = Reading {
        label: "AVM firmware with an NMI gap".into(),
        device: rest.into(),
        stored_at: Box::new(move |at| if at < start { at } else { at + len }),
        doubt: None,
    };
    Ok(Contents {
        readings: vec![reading],
        ..Contents::default()
    })
}
