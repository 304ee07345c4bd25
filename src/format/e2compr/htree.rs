// SPDX-License-Identifier: GPL-2.0

//! The index of a hashed directory: a root block, and at most one level of nodes under it.

use super::dir::Directory;
use super::hash::Algorithm;
use super::layout::{feature, flag, u16_at, u32_at};
use super::node::Node;
use super::superblock::Superblock;
use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Result, Source};

/// In the root block, `.` and `..` come first, then 8 bytes that describe the index.
const ROOT_INFO: usize = 24;
const ROOT_INFO_LEN: u8 = 8;
/// A node hides behind an unused directory entry.
const NODE_ENTRIES: usize = 8;
const ENTRY_LEN: usize = 8;
/// Under `metadata_csum`, the entries leave this many bytes of their block for a checksum.
const CHECKSUM_TAIL_LEN: usize = 8;

const INVALID: Error = Error::Corrupt("invalid directory index");

pub(super) fn is_indexed(superblock: &Superblock, node: &Node) -> bool {
    let [compatible, _, _] = superblock.features;
    compatible & feature::COMPAT_DIR_INDEX != 0 && node.flags & flag::INDEX != 0
}

/// The inode that `name` has in an indexed directory.
pub(super) fn lookup(
    superblock: &Superblock,
    source: &impl Source,
    node: &Node,
    name: &[u8],
) -> Result<Option<u64>> {
    let mut root = Directory::new(superblock, source, node);
    let mut nodes = Directory::new(superblock, source, node);
    let mut leaves = Directory::new(superblock, source, node);

    let mut info = Fields::little(root.block(0)?);
    let [0, 0, 0, 0, version, ROOT_INFO_LEN, depth @ 0..=1, 0] = info.skip(ROOT_INFO)?.array()?
    else {
        return Err(INVALID);
    };
    let algorithm = Algorithm::new(version, superblock.unsigned_hash).ok_or(INVALID)?;
    let hash = algorithm.hash(name, superblock.hash_seed);

    let mut unvisited = leaves.blocks();
    let mut search_leaf = |leaf| {
        unvisited = unvisited.checked_sub(1).ok_or(INVALID)?;
        leaves.find_in_block(leaf, name)
    };
    let tail = match superblock.has_read_only(feature::RO_COMPAT_METADATA_CSUM) {
        true => CHECKSUM_TAIL_LEN,
        false => 0,
    };
    search(info.rest(), tail, hash, |child| {
        if depth == 0 {
            return search_leaf(child);
        }
        let entries = nodes.block(child)?.get(NODE_ENTRIES..).ok_or(INVALID)?;
        search(entries, tail, hash, &mut search_leaf)
    })
}

/// Tries each child that may hold `hash`. There are several only when equal hashes span blocks.
///
/// An entry is a lowest hash and a block. The first has the number of entries for its hash.
fn search(
    entries: &[u8],
    tail: usize,
    hash: u32,
    mut try_child: impl FnMut(u64) -> Result<Option<u64>>,
) -> Result<Option<u64>> {
    let (limit, count) = (u16_at(entries, 0)?.into(), u16_at(entries, 2)?.into());
    if limit != entries.len().minus(tail)? / ENTRY_LEN || !(1..=limit).contains(&count) {
        return Err(INVALID);
    }
    let lowest_hash = |index: usize| u32_at(entries, index.times(ENTRY_LEN)?);
    let (mut first, mut end) = (0, count);
    while end.minus(first)? > 1 {
        let middle = first.plus(end)? / 2;
        if lowest_hash(middle)? <= hash {
            first = middle;
        } else {
            end = middle;
        }
    }
    for index in first..count {
        // The low bit says that the run of this hash began in the block before.
        if index != first && lowest_hash(index)? & !1 != hash {
            break;
        }
        let child = u32_at(entries, index.times(ENTRY_LEN)?.plus(4)?)? & 0x0fff_ffff;
        if child == 0 {
            return Err(INVALID);
        }
        if let Some(found) = try_child(child.into())? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}
