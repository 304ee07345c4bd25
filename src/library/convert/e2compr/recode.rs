// SPDX-License-Identifier: GPL-2.0

//! Compresses or uncompresses one cluster.

use std::io::Read;

use flate2::bufread::DeflateEncoder;
use flate2::Compression;

use crate::codec::{Codec, Decoders};
use crate::failure::{ensure, Result};
use crate::format::e2compr::cluster::{self, Head, METHOD_GZIP1};
use crate::format::{Error, Length, Location, Unit};
use crate::source::HostLibrary;

const STRAY_MARK: Error = Error::Corrupt("stray mark of a compressed cluster");
const GAP: Error = Error::Corrupt("gap in the slots of a compressed cluster");

/// gzip, the one method that can be written.
#[derive(Clone, Copy)]
pub struct Method {
    pub level: u8,
}

impl Method {
    pub fn id(self) -> u8 {
        METHOD_GZIP1 + self.level - 1
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Slot {
    Hole,
    Block,
    Mark,
}

/// A cluster as it is stored, apart from where.
pub struct Stored {
    pub slots: Vec<Slot>,
    /// The bytes of each [`Slot::Block`], in order.
    pub bytes: Vec<u8>,
    /// How many of the file's bytes the cluster covers.
    pub covered: usize,
    pub block_size: usize,
}

impl Stored {
    pub fn is_compressed(&self) -> bool {
        self.slots.last() == Some(&Slot::Mark)
    }

    fn blocks(&self) -> usize {
        self.bytes.len() / self.block_size
    }

    /// Compresses a plain cluster, if that saves a block.
    pub fn compress(&mut self, method: Method) -> Result<()> {
        ensure!(!self.slots.contains(&Slot::Mark), STRAY_MARK);
        let last = self.slots.iter().rposition(|&slot| slot == Slot::Block);
        let last = last.unwrap_or_default();
        // A block past the end of the file is space that its owner reserved.
        if self.blocks() < 2 || last * self.block_size >= self.covered {
            return Ok(());
        }
        let past_end = ((last + 1) * self.block_size).saturating_sub(self.covered);
        let plain = &self.bytes[..self.bytes.len() - past_end];
        let holes = (0..last).filter(|&index| self.slots[index] == Slot::Hole);
        let holes = holes.fold(0u32, |map, index| map | (1 << index));
        let holemap_len = (u32::BITS - holes.leading_zeros()).div_ceil(8);

        let mut stream = Vec::new();
        DeflateEncoder::new(plain, Compression::new(method.level.into()))
            .read_to_end(&mut stream)?;

        let mut bytes = cluster::MAGIC.to_le_bytes().to_vec();
        bytes.extend([method.id(), holemap_len as u8]);
        for field in [0, plain.len(), stream.len()] {
            bytes.extend((field as u32).to_le_bytes());
        }
        bytes.extend(&holes.to_le_bytes()[..holemap_len as usize]);
        bytes.extend(stream);
        let checksum = cluster::checksum(&bytes)?;
        bytes[4..8].copy_from_slice(&checksum.to_le_bytes());

        let blocks = bytes.len().div_ceil(self.block_size);
        if blocks < self.blocks() {
            bytes.resize(blocks * self.block_size, 0);
            self.bytes = bytes;
            self.slots[..blocks].fill(Slot::Block);
            self.slots[blocks..].fill(Slot::Mark);
        }
        Ok(())
    }

    /// Makes the cluster plain, with the holes that it had.
    pub fn uncompress(&mut self) -> Result<()> {
        if !self.is_compressed() {
            ensure!(!self.slots.contains(&Slot::Mark), STRAY_MARK);
            return Ok(());
        }
        let unused = &self.slots[self.blocks()..];
        ensure!(unused.iter().all(|&slot| slot == Slot::Mark), GAP);
        let head = Head::parse(&self.bytes)?;
        let length = Length::Exactly(self.covered as u32);
        let unit = Unit {
            framing: Some(cluster::unpack),
            framing_parameter: cluster::framing_parameter(
                self.block_size as u32,
                self.slots.len() as u32,
            ),
            ..Unit::new(Location::main(0), head.stored_len, Codec::Deflate, length)
        };
        let mut plain = vec![0; self.covered.next_multiple_of(self.block_size)];
        let mut decoders = Decoders::new(HostLibrary::default());
        unit.decode(&mut decoders, &self.bytes, &mut plain[..self.covered])?;

        self.bytes.clear();
        self.slots.fill(Slot::Hole);
        let blocks = plain.chunks(self.block_size).enumerate();
        let data = blocks.filter(|(index, _)| head.holes & (1 << index) == 0);
        for (index, block) in data.take((head.decoded_len as usize).div_ceil(self.block_size)) {
            self.slots[index] = Slot::Block;
            self.bytes.extend(block);
        }
        Ok(())
    }
}
