// SPDX-License-Identifier: GPL-2.0

//! A hash table over a large directory that the image gives no way to search.
//!
//! The first lookup builds it, and it lives as long as the inode. It holds only positions, in less
//! than half the directory's size.

use core::ops::RangeInclusive;

use super::{Flow, Result};
use crate::env::{Buffer, Lazy};

/// Smaller directories are quicker to scan, and larger ones would pin too much memory.
const INDEXED_SIZES: RangeInclusive<u64> = 2049..=64 << 20;

/// No two entries start closer together than this.
const SMALLEST_ENTRY: usize = 12;

const BYTES_PER_BUCKET: usize = 32;

/// Takes an entry's position, name and id.
pub type Visit<'a> = &'a mut dyn FnMut(u32, &[u8], u64) -> Result<Flow>;

/// The index of one directory.
#[derive(Default)]
pub struct NameIndex(Lazy<Chains>);

/// Each link is an entry's position plus one, or 0 at the end of a chain. Chaining keeps the build
/// linear even if every name collides.
struct Chains {
    heads: Buffer<u32>,
    links: Buffer<u32>,
}

impl NameIndex {
    /// The id that `name` has in a directory of `size` bytes.
    ///
    /// `scan` visits the entries in order, from position 0 or from a position that it gave before.
    pub fn lookup(
        &self,
        size: u64,
        name: &[u8],
        scan: impl Fn(u32, Visit<'_>) -> Result,
    ) -> Result<Option<u64>> {
        let mut found = None;
        let mut compare = |from: u32, otherwise: Flow| {
            scan(from, &mut |_, candidate, id| {
                if candidate != name {
                    return Ok(otherwise);
                }
                found = Some(id);
                Ok(Flow::Stop)
            })
        };
        let chains = INDEXED_SIZES
            .contains(&size)
            .then(|| self.0.get_or_make(|| Chains::build(size as usize, &scan)));
        // Without memory, or in a damaged directory, a scan still finds what can be found.
        let Some(chains) = chains.flatten() else {
            compare(0, Flow::Continue)?;
            return Ok(found);
        };
        // Chains run backwards, so the first of two equal names wins, as it does in a scan.
        let mut link = chains.heads.get(chains.bucket(name));
        while let Some(position) = link.and_then(|link| link.checked_sub(1)) {
            compare(position, Flow::Stop)?;
            link = chains.links.get(position as usize / SMALLEST_ENTRY);
            link = link.filter(|&&earlier| earlier <= position);
        }
        Ok(found)
    }
}

impl Chains {
    fn build(size: usize, scan: &impl Fn(u32, Visit<'_>) -> Result) -> Option<Self> {
        let mut chains = Self {
            heads: Buffer::new(size / BYTES_PER_BUCKET)?,
            links: Buffer::new(size.div_ceil(SMALLEST_ENTRY))?,
        };
        let mut insert = |position: u32, name: &[u8], _| {
            let bucket = chains.bucket(name);
            let link = chains.links.get_mut(position as usize / SMALLEST_ENTRY);
            if let (Some(head), Some(link)) = (chains.heads.get_mut(bucket), link) {
                *link = core::mem::replace(head, position.saturating_add(1));
            }
            Ok(Flow::Continue)
        };
        scan(0, &mut insert).ok()?;
        Some(chains)
    }

    fn bucket(&self, name: &[u8]) -> usize {
        const GOLDEN_RATIO: u32 = 0x9e37_79b1;
        let hash = name.iter().fold(0u32, |hash, &byte| {
            (hash.rotate_left(5) ^ u32::from(byte)).wrapping_mul(GOLDEN_RATIO)
        });
        (u64::from(hash).wrapping_mul(self.heads.len() as u64) >> 32) as usize
    }
}
