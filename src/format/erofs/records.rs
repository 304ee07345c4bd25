// SPDX-License-Identifier: GPL-2.0

//! Runs from encoded extents, whose pclusters may start and end at any byte.
//!
//! | Record | Holds | Covers |
//! |---|---|---|
//! | 4 bytes | a stored length; the pclusters are adjacent | one logical cluster |
//! | 8 bytes | also a 32-bit address | one logical cluster |
//! | 16 bytes | also the address's high half, and a 32-bit file offset | up to the next record |
//! | 32 bytes | also the file offset's high half | up to the next record |

use super::cursor::{align, Chunk, Cursor};
use super::layout::{advice, join, record, MapHeader, Superblock};
use super::node::{Checkpoints, Node};
use super::run::{Address, Encoding, Pcluster, Place, Run};
use crate::env::Buffer;
use crate::format::fields::Checked;
use crate::format::{Error, Flow, Result, Sink};

const BACKWARDS: Error = Error::Corrupt("extents go backwards");

const MAX_CHECKPOINT_BITS: u32 = 13;
const MIN_SPACING_BITS: u32 = 8;

struct Record {
    /// See [`record`]. In a fragment, the low half of its offset.
    packed_len: u32,
    /// In a fragment, the high half of its offset.
    address: u64,
    offset: u64,
}

/// The encoded extents of a file.
pub(super) struct Records<'a> {
    superblock: &'a Superblock,
    header: MapHeader,
    at: u64,
    count: u64,
    size: u64,
}

impl<'a> Records<'a> {
    pub(super) fn new(superblock: &'a Superblock, node: &Node, header: MapHeader) -> Result<Self> {
        let at = align(node.index_at()?, header.record_len())?;
        let bits = header.cluster_bits(superblock);
        let clusters = align(node.size, 1 << bits)? >> bits;
        let (at, count) = match header.record_len() {
            // The first pcluster's address comes first.
            4 => (at.plus(8)?, clusters),
            8 => (at, clusters),
            _ => (at, header.record_count()),
        };
        Ok(Self {
            superblock,
            header,
            at,
            count,
            size: node.size,
        })
    }

    /// Lists the runs from the one that holds `offset`.
    #[inline(never)]
    pub(super) fn walk(
        &self,
        cursor: &mut Cursor<'_, impl Chunk>,
        checkpoints: &Checkpoints,
        offset: u64,
        sink: &mut dyn Sink<Run>,
    ) -> Result {
        let found = self.find(cursor, offset)?;
        if found.is_none() {
            let hole = Run {
                offset: 0,
                len: self.offset_of(cursor, 0)?,
                place: Place::Hole,
            };
            if sink(&hole)? == Flow::Stop || hole.len == self.size {
                return Ok(());
            }
        }
        let first = found.unwrap_or(0);
        // The search assumes an order that only a walk from the start would check.
        if let Some(previous) = first.checked_sub(1) {
            if self.offset_of(cursor, previous)? >= self.offset_of(cursor, first)? {
                return Err(BACKWARDS);
            }
        }
        let mut adjacent = match self.header.record_len() {
            4 => Some(self.address_of(cursor, checkpoints, first)?),
            _ => None,
        };
        for number in first..self.count {
            let record = self.record(cursor, number)?;
            let end = self.offset_of(cursor, number.plus(1)?)?;
            if end <= record.offset {
                return Err(BACKWARDS);
            }
            let is_last = number.plus(1)? == self.count;
            let run = self.run(&record, adjacent.unwrap_or(record.address), end, is_last)?;
            if sink(&run)? == Flow::Stop || end == self.size {
                break;
            }
            if let Some(address) = &mut adjacent {
                *address = address.plus((record.packed_len & record::STORED_LEN).into())?;
            }
        }
        Ok(())
    }

    #[inline]
    fn record(&self, cursor: &mut Cursor<'_, impl Chunk>, number: u64) -> Result<Record> {
        let len = self.header.record_len();
        let mut fields = cursor.fields(self.at.plus(number.times(len)?)?, len as usize)?;
        Ok(Record {
            packed_len: fields.u32()?,
            address: match len {
                4 => 0,
                8 => fields.u32()?.into(),
                _ => fields.u64()?,
            },
            offset: match len {
                4 | 8 => number << self.header.cluster_bits(self.superblock),
                16 => fields.u32()?.into(),
                _ => fields.u64()?,
            },
        })
    }

    /// Where a record starts in the file, or the file's size after the last.
    #[inline]
    fn offset_of(&self, cursor: &mut Cursor<'_, impl Chunk>, number: u64) -> Result<u64> {
        if number >= self.count {
            return Ok(self.size);
        }
        match self.record(cursor, number)?.offset {
            offset if offset <= self.size => Ok(offset),
            _ => Err(Error::Corrupt("extent starts after the end of its file")),
        }
    }

    /// The last record that starts at or before `offset`.
    fn find(&self, cursor: &mut Cursor<'_, impl Chunk>, offset: u64) -> Result<Option<u64>> {
        if self.header.record_len() <= 8 {
            return Ok(Some(offset >> self.header.cluster_bits(self.superblock)));
        }
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.plus(high)? / 2;
            if self.offset_of(cursor, middle)? <= offset {
                low = middle.plus(1)?;
            } else {
                high = middle;
            }
        }
        Ok(low.checked_sub(1))
    }

    /// The address of the pcluster of a 4-byte record.
    fn address_of(
        &self,
        cursor: &mut Cursor<'_, impl Chunk>,
        checkpoints: &Checkpoints,
        number: u64,
    ) -> Result<u64> {
        let count_bits = u64::BITS.minus(self.count.leading_zeros())?;
        let spacing_bits = count_bits
            .saturating_sub(MAX_CHECKPOINT_BITS)
            .max(MIN_SPACING_BITS);
        let checkpoint = number >> spacing_bits;
        let address = if checkpoint == 0 {
            self.first_address(cursor)?
        } else {
            let table = match checkpoints.get_or_make(|| None) {
                Some(table) => table,
                None => {
                    let table = self.make_checkpoints(cursor, spacing_bits)?;
                    checkpoints
                        .get_or_make(|| Some(table))
                        .ok_or(Error::NoMemory)?
                }
            };
            *table.get(checkpoint as usize).ok_or(Error::Truncated)?
        };
        address.plus(self.stored_len(cursor, checkpoint << spacing_bits, number)?)
    }

    fn first_address(&self, cursor: &mut Cursor<'_, impl Chunk>) -> Result<u64> {
        cursor.fields(self.at.minus(8)?, 8)?.u64()
    }

    #[inline(never)]
    fn make_checkpoints(
        &self,
        cursor: &mut Cursor<'_, impl Chunk>,
        spacing_bits: u32,
    ) -> Result<Buffer<u64>> {
        let last = self.count.minus(1)?;
        // A made-up size fails here, rather than after a walk over the whole device.
        self.record(cursor, last)?;
        let len = (last >> spacing_bits).plus(1)?;
        let mut table = Buffer::new(len.narrow()?).ok_or(Error::NoMemory)?;
        let mut address = self.first_address(cursor)?;
        let mut done = 0;
        for (checkpoint, slot) in (0..len).zip(table.iter_mut()) {
            let number = checkpoint << spacing_bits;
            address = address.plus(self.stored_len(cursor, done, number)?)?;
            (*slot, done) = (address, number);
        }
        Ok(table)
    }

    /// The stored bytes of the records from `first` up to `end`.
    fn stored_len(&self, cursor: &mut Cursor<'_, impl Chunk>, first: u64, end: u64) -> Result<u64> {
        (first..end).try_fold(0u64, |sum, number| {
            sum.plus((self.record(cursor, number)?.packed_len & record::STORED_LEN).into())
        })
    }

    #[inline]
    fn run(&self, record: &Record, address: u64, end: u64, is_last: bool) -> Result<Run> {
        let (offset, len) = (record.offset, end.minus(record.offset)?);
        let (at, stored_len) = (
            Address::unified(address),
            record.packed_len & record::STORED_LEN,
        );
        let algorithm = ((record.packed_len >> record::ALGORITHM_SHIFT) as u8).checked_sub(1);
        let place = if is_last && self.header.advises(advice::FRAGMENT_TAIL) {
            Place::Fragment(join(record.address, record.packed_len))
        } else if stored_len == 0 {
            Place::Hole
        } else if let Some(algorithm) = algorithm {
            let partial = record.packed_len & record::PARTIAL != 0;
            Place::Pcluster(Pcluster {
                at,
                stored_len,
                encoding: Encoding::Compressed { algorithm, partial },
            })
        } else {
            let whole_blocks = self
                .superblock
                .within_block(address | u64::from(stored_len))
                == 0;
            let interlaced = whole_blocks && self.header.advises(advice::INTERLACED);
            return Run::uncompressed(self.superblock, (offset, len), (at, stored_len), interlaced);
        };
        Ok(Run { offset, len, place })
    }
}
