// SPDX-License-Identifier: GPL-2.0

//! Finds the clusters that are to change, and writes the new image.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::groups::Groups;
use super::grow;
use super::recode::{Method, Slot, Stored};
use crate::codec::Codec;
use crate::convert::original::Original;
use crate::failure::{self, ensure, Locate, Result};
use crate::format::e2compr::cluster::{Geometry, Head, ALGORITHMS, HEAD_LEN, LARGEST};
use crate::format::e2compr::layout::{
    self, feature, flag, inode, superblock as field, u16_at, u32_at, CLUSTER_MARK, SLOT_LEN,
};
use crate::format::e2compr::superblock::Superblock;
use crate::format::e2compr::{tree, E2compr, Node};
use crate::format::fields::Checked;
use crate::format::window::Window;
use crate::format::{Attributes, Error, Format, Kind, Options, Source};
use crate::parallel::in_parallel;
use crate::source::{Device, HostSource};
use crate::sparse::write_sparse;

/// `s_state` after a clean unmount, with no errors seen.
const STATE_CLEAN: u16 = 1;
/// `sparse_super` and `large_file`. Any other such feature forbids writing.
const WRITABLE_FEATURES: u32 = 0x3;
const COMPRESSION_FLAGS: u32 = flag::COMPR
    | flag::DIRTY
    | flag::COMPRBLK
    | flag::NOCOMPR
    | flag::ECOMPR
    | flag::CLUSTER_BITS_AND_METHOD;

/// What is to become of the files.
#[derive(Clone, Copy)]
pub enum Goal {
    Compressed { method: Method, cluster_shift: u32 },
    Plain,
}

/// An inode whose flags or blocks may change.
struct Inode {
    number: u32,
    offset: u64,
    flags: u32,
    sectors: u64,
}

/// A cluster that is to be rewritten.
struct Cluster {
    /// An index into [`Rewrite::inodes`].
    inode: usize,
    slots_offset: u64,
    slots: Vec<u32>,
    /// How many of the file's bytes it covers.
    covered: usize,
}

/// What became of an inode's clusters.
#[derive(Clone, Copy, Default)]
struct Outcome {
    added_blocks: i64,
    compressed: bool,
}

struct Rewrite<'a> {
    original: &'a Original<'a>,
    superblock: &'a Superblock,
    goal: Goal,
    inodes: Vec<Inode>,
    clusters: Vec<Cluster>,
    /// Blocks that stay, to check that none of them is given away.
    kept: Vec<u32>,
}

pub fn rewrite(original: &Original<'_>, goal: Goal) -> Result {
    let source = HostSource::new(Device::open(&original.path)?);
    let volume = E2compr::open(&source, &Options::default()).map_err(|error| match error {
        Error::Foreign => failure::Error::refused("not an ext2 image"),
        error => error.into(),
    })?;
    let superblock = &volume.superblock;
    let header = original.read(layout::SUPERBLOCK_OFFSET, layout::SUPERBLOCK_LEN)?;
    let clean = u16_at(&header, field::STATE)? == STATE_CLEAN;
    ensure!(clean, "the volume is mounted, or was not cleanly unmounted");
    let unkept: Vec<_> = superblock.named(&layout::READ_ONLY_FEATURES).collect();
    ensure!(
        unkept.is_empty(),
        "unsupported feature: a volume with {} can be read, but not converted",
        unkept.join(", ")
    );
    let unknown = superblock.features[2] & !WRITABLE_FEATURES;
    ensure!(
        unknown == 0,
        Error::Unknown("read-only ext2 feature", unknown)
    );
    let len = superblock.volume_len();
    source.require_len(len)?;

    let mut rewrite = Rewrite {
        original,
        superblock,
        goal,
        inodes: Vec::new(),
        clusters: Vec::new(),
        kept: Vec::new(),
    };
    for number in (superblock.first_inode..=superblock.inodes).chain([layout::ROOT]) {
        rewrite
            .add_inode(&volume, &source, number)
            .during(|| format!("inode {number}"))?;
    }
    let mut groups = Groups::read(superblock, original)?;
    for cluster in &rewrite.clusters {
        blocks(&cluster.slots).try_for_each(|block| groups.free(block))?;
    }
    for &block in &rewrite.kept {
        groups.require_used(block)?;
    }

    original.replace(|image| {
        rewrite.copy_used_blocks(&groups, image)?;
        grow::make_room(&mut groups, rewrite.most_blocks_needed()?, image)?;
        let compressed = rewrite.write_clusters(&mut groups, image)?;
        let new = &mut groups.superblock;
        match goal {
            Goal::Compressed { .. } if compressed => {
                let before_gzip = ALGORITHMS
                    .iter()
                    .take_while(|&&codec| codec != Codec::Deflate);
                new.algorithms |= 1 << before_gzip.count();
                new.features[1] |= feature::INCOMPAT_COMPRESSION;
            }
            Goal::Compressed { .. } => {}
            Goal::Plain => {
                new.algorithms = 0;
                new.features[1] &= !feature::INCOMPAT_COMPRESSION;
            }
        }
        // Whatever follows the volume in its file goes on following it.
        let new_len = u64::from(new.blocks) << new.block_shift;
        image.set_len(new_len + (original.metadata.len() - len))?;
        rewrite.copy(len..original.metadata.len(), new_len, image)?;
        groups.write(image)
    })
}

fn blocks(slots: &[u32]) -> impl Iterator<Item = u32> + '_ {
    let is_block = |slot: &u32| kind(*slot) == Slot::Block;
    slots.iter().copied().filter(is_block)
}

fn kind(slot: u32) -> Slot {
    match slot {
        0 => Slot::Hole,
        CLUSTER_MARK => Slot::Mark,
        _ => Slot::Block,
    }
}

impl Rewrite<'_> {
    fn add_inode(&mut self, volume: &E2compr, source: &HostSource, number: u32) -> Result<()> {
        let shift = self.superblock.block_shift;
        let offset = self.superblock.inode_offset(source, number.into())?;
        let mut window = Window::new(source);
        let raw = window.bytes(offset, layout::OLD_INODE_LEN.into())?;
        if u16_at(raw, inode::LINKS_COUNT)? == 0 {
            return Ok(());
        }
        self.kept.push((offset >> shift).narrow()?);
        self.kept.extend(blocks(&[u32_at(raw, inode::FILE_ACL)?]));
        let (attributes, node) = volume.inode(source, number.into())?;
        let geometry = match self.goal {
            Goal::Plain => node.clusters(self.superblock)?,
            Goal::Compressed { cluster_shift, .. } => {
                let excluded = node.flags & (flag::COMPRBLK | flag::NOCOMPR) != 0;
                let geometry = Geometry::new(cluster_shift, shift)?;
                (attributes.kind == Kind::File && !excluded).then_some(geometry)
            }
        };
        if !node.is_fast_symlink {
            self.add_blocks(source, &attributes, &node, geometry)?;
        }
        if geometry.is_some() || node.flags & COMPRESSION_FLAGS != 0 {
            self.inodes.push(Inode {
                number,
                offset,
                flags: node.flags,
                sectors: attributes.sectors,
            });
        }
        Ok(())
    }

    /// Cuts an inode's blocks into clusters by `geometry`, or else keeps them.
    fn add_blocks(
        &mut self,
        source: &HostSource,
        attributes: &Attributes,
        node: &Node,
        geometry: Option<Geometry>,
    ) -> Result<()> {
        let shift = self.superblock.block_shift;
        let end = attributes.size.div_ceil(1 << shift);
        let mut window = Window::new(source);
        let mut block = 0;
        while block < end {
            let span = tree::span(self.superblock, &mut window, node, block)?;
            let Some(slots_offset) = span.slots else {
                block += span.blocks;
                continue;
            };
            let count = match geometry {
                Some(geometry) => geometry.around(block)?.end - block,
                None => span.blocks,
            };
            let bytes = window.bytes(slots_offset, count as usize * SLOT_LEN)?;
            let slots = bytes.chunks(SLOT_LEN).map(|slot| u32_at(slot, 0));
            let slots: Vec<_> = slots.collect::<Result<_, Error>>()?;
            self.kept.push((slots_offset >> shift).narrow()?);
            if geometry.is_none() {
                self.kept.extend(blocks(&slots));
            } else if slots.iter().any(|&slot| slot != 0) {
                self.clusters.push(Cluster {
                    inode: self.inodes.len(),
                    slots_offset,
                    slots,
                    covered: (count << shift).min(attributes.size - (block << shift)) as usize,
                });
            }
            block += count;
        }
        Ok(())
    }

    /// Copies all but the free blocks, which become holes.
    fn copy_used_blocks(&self, groups: &Groups, image: &File) -> Result<()> {
        let offset = |block: u32| u64::from(block) << self.superblock.block_shift;
        image.set_len(offset(self.superblock.blocks))?;
        (0..self.superblock.blocks)
            .filter(|&block| groups.is_used(block))
            .try_for_each(|block| self.copy(offset(block)..offset(block + 1), offset(block), image))
    }

    fn copy(&self, from: Range<u64>, to: u64, image: &File) -> Result<()> {
        for offset in from.clone().step_by(LARGEST as usize) {
            let len = (from.end - offset).min(LARGEST.into());
            let bytes = self.original.read(offset, len as usize)?;
            write_sparse(
                image,
                &bytes,
                to + (offset - from.start),
                self.superblock.block_size as usize,
            )?;
        }
        Ok(())
    }

    /// How many blocks the clusters take when they are plain.
    fn most_blocks_needed(&self) -> Result<usize> {
        let plain_blocks = |cluster: &Cluster| match (self.goal, &cluster.slots[..]) {
            (Goal::Plain, &[first, .., CLUSTER_MARK]) => {
                let offset = self.superblock.block_offset(first)?;
                let head = Head::parse(&self.original.read(offset, HEAD_LEN + 4)?)?;
                Ok(head.decoded_len.div_ceil(self.superblock.block_size) as usize)
            }
            (_, slots) => Ok(blocks(slots).count()),
        };
        self.clusters.iter().map(plain_blocks).sum()
    }

    fn recode(&self, cluster: &Cluster) -> Result<Stored> {
        let block_size = self.superblock.block_size as usize;
        let mut stored = Stored {
            slots: cluster.slots.iter().copied().map(kind).collect(),
            bytes: Vec::new(),
            covered: cluster.covered,
            block_size,
        };
        for block in blocks(&cluster.slots) {
            let offset = self.superblock.block_offset(block)?;
            stored.bytes.extend(self.original.read(offset, block_size)?);
        }
        match self.goal {
            Goal::Compressed { method, .. } => stored.compress(method)?,
            Goal::Plain => stored.uncompress()?,
        }
        Ok(stored)
    }

    /// Writes the clusters and their inodes, and says whether any cluster is compressed.
    fn write_clusters(&self, groups: &mut Groups, image: &File) -> Result<bool> {
        let total: usize = self.clusters.iter().map(|cluster| cluster.covered).sum();
        let progress = self.original.begin(total as u64);
        let mut outcomes = vec![Outcome::default(); self.inodes.len()];
        let recode = |number: usize| {
            let cluster = &self.clusters[number];
            self.recode(cluster)
                .during(|| format!("inode {}", self.inodes[cluster.inode].number))
        };
        let write = |number: usize, stored: Stored| {
            let cluster = &self.clusters[number];
            let slots = self.place(&stored, groups, image)?;
            let bytes: Vec<_> = slots.iter().flat_map(|slot| slot.to_le_bytes()).collect();
            image.write_all_at(&bytes, cluster.slots_offset)?;
            let outcome = &mut outcomes[cluster.inode];
            outcome.added_blocks += blocks(&slots).count() as i64;
            outcome.added_blocks -= blocks(&cluster.slots).count() as i64;
            outcome.compressed |= stored.is_compressed();
            progress.advance(cluster.covered as u64)
        };
        in_parallel(self.clusters.len(), LARGEST as usize, recode, write)?;
        for (inode, &outcome) in self.inodes.iter().zip(&outcomes) {
            self.write_inode(inode, outcome, image)
                .during(|| format!("inode {}", inode.number))?;
        }
        Ok(outcomes.iter().any(|outcome| outcome.compressed))
    }

    /// Allocates and writes a cluster's blocks, and returns its slots.
    fn place(&self, stored: &Stored, groups: &mut Groups, image: &File) -> Result<Vec<u32>> {
        let number = |slot: &Slot| match slot {
            Slot::Hole => Ok(0),
            Slot::Mark => Ok(CLUSTER_MARK),
            Slot::Block => groups.allocate(),
        };
        let slots: Vec<_> = stored.slots.iter().map(number).collect::<Result<_>>()?;
        for (block, bytes) in blocks(&slots).zip(stored.bytes.chunks(stored.block_size)) {
            image.write_all_at(bytes, groups.superblock.block_offset(block)?)?;
        }
        Ok(slots)
    }

    fn write_inode(&self, old: &Inode, outcome: Outcome, image: &File) -> Result<()> {
        let plain_flags = old.flags & !COMPRESSION_FLAGS;
        let flags = match self.goal {
            Goal::Plain => plain_flags,
            Goal::Compressed { .. } if !outcome.compressed => old.flags,
            Goal::Compressed {
                method,
                cluster_shift,
            } => {
                let geometry = Geometry::new(cluster_shift, self.superblock.block_shift)?;
                plain_flags
                    | flag::COMPR
                    | flag::COMPRBLK
                    | (geometry.size.ilog2() << flag::CLUSTER_BITS_SHIFT)
                    | (u32::from(method.id()) << flag::METHOD_SHIFT)
            }
        };
        let added = outcome.added_blocks * i64::from(self.superblock.block_size / 512);
        let sectors = u32::try_from(old.sectors as i64 + added)
            .map_err(|_| Error::Corrupt("wrong count of blocks"))?;
        for (field, value) in [(inode::FLAGS, flags), (inode::BLOCKS, sectors)] {
            image.write_all_at(&value.to_le_bytes(), old.offset + field as u64)?;
        }
        Ok(())
    }
}
