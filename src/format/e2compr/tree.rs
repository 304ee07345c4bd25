// SPDX-License-Identifier: GPL-2.0

//! The tree of indirect blocks, from a file's block to the slot that names it.

use super::layout::{DIRECT_SLOTS, SLOT_LEN};
use super::node::Node;
use super::superblock::Superblock;
use crate::format::fields::{Checked, Endian};
use crate::format::window::Window;
use crate::format::{Error, Result, Source};

const DEEPEST: u32 = 3;

/// Consecutive blocks of a file whose slots lie together, or are missing together.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    /// Where the first slot is, or `None` in a hole that has no indirect block.
    pub slots: Option<u64>,
    /// How many blocks. Never 0.
    pub blocks: u64,
}

/// The logarithm of how many blocks a slot stands for, `depth` levels above the data.
fn reach_shift(superblock: &Superblock, depth: u32) -> Result<u32> {
    superblock.block_shift.minus(2)?.times(depth)
}

/// How many blocks a file can have.
pub fn capacity(superblock: &Superblock) -> Result<u64> {
    (1..=DEEPEST).try_fold(u64::from(DIRECT_SLOTS), |total, depth| {
        total.plus(1u64.wrapping_shl(reach_shift(superblock, depth)?))
    })
}

fn slot(table: u64, index: u64) -> Result<u64> {
    table.plus(index.times(SLOT_LEN as u64)?)
}

/// The span that starts at `block` of a file.
pub fn span(
    superblock: &Superblock,
    window: &mut Window<'_, impl Source>,
    node: &Node,
    block: u64,
) -> Result<Span> {
    let Some(mut within) = block.checked_sub(DIRECT_SLOTS.into()) else {
        return Ok(Span {
            slots: Some(slot(node.slots_offset()?, block)?),
            blocks: u64::from(DIRECT_SLOTS).minus(block)?,
        });
    };
    for depth in 1..=DEEPEST {
        let reach = 1u64.wrapping_shl(reach_shift(superblock, depth)?);
        if within < reach {
            let top = slot(
                node.slots_offset()?,
                DIRECT_SLOTS.plus(depth)?.minus(1)?.into(),
            )?;
            return descend(superblock, window, top, depth, within);
        }
        within = within.minus(reach)?;
    }
    Err(Error::Corrupt("file is larger than its block map"))
}

/// Follows the slot at `at`, which stands `depth` levels above the data, to its block `within`.
fn descend(
    superblock: &Superblock,
    window: &mut Window<'_, impl Source>,
    mut at: u64,
    depth: u32,
    mut within: u64,
) -> Result<Span> {
    let mut blocks = 0;
    for level in (1..=depth).rev() {
        blocks = 1u64
            .wrapping_shl(reach_shift(superblock, level)?)
            .minus(within)?;
        let table = match window.u32(at, Endian::Little)? {
            0 => {
                return Ok(Span {
                    slots: None,
                    blocks,
                })
            }
            table => superblock.block_offset(table)?,
        };
        let shift = reach_shift(superblock, level.minus(1)?)?;
        let index = within.wrapping_shr(shift);
        within = within.minus(index.wrapping_shl(shift))?;
        at = slot(table, index)?;
    }
    let slots = Some(at);
    Ok(Span { slots, blocks })
}
