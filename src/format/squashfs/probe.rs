// SPDX-License-Identifier: GPL-2.0

//! Works out, once, what a vendor's superblock does not say. It tries each known encoding on the
//! first 8 KiB of at most five blocks.
//!
//! The trials use a decoder of their own, so that a wrong guess never reaches the shared cache.

use super::compression::Compression;
use super::lzma::{self, Header};
use super::position::{Position, BLOCK_LEN};
use super::records::{Body, Version};
use super::state::Squashfs;
use crate::codec::{Codec, Decode, Lzma, Until};
use crate::env::Buffer;
use crate::format::fields::{Checked, Endian};
use crate::format::{unless_damaged, Error, Flow, Length, Location, Result, Source, Unit};

/// More input than any encoder needs for [`BLOCK_LEN`] bytes of output.
const SAMPLE_LEN: usize = 12 << 10;

/// How many inodes, and how many blocks of each, are searched for a compressed block.
const INODES_SEARCHED: u32 = 4096;
const BLOCKS_SEARCHED: u64 = 16;

/// How many metadata blocks must chain up to show the byte order of their lengths.
const CHAIN_LEN: u32 = 16;

const XZ_MAGIC: &[u8] = b"\xfd7zXZ\0";

/// What the samples so far have shown.
#[derive(Default)]
struct Evidence {
    zlib: bool,
    xz: bool,
    lzma: Option<Header>,
    unknown: bool,
}

struct TrialDecoder(Lzma);

impl Decode for TrialDecoder {
    fn decode(
        &mut self,
        codec: Codec,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        match codec {
            Codec::Lzma { properties } => self.0.decode(properties, input, output, until),
            _ => Err(Error::Unsupported(codec.name())),
        }
    }
}

impl Evidence {
    fn shows_nothing_known(&self) -> bool {
        self.unknown && !self.zlib && !self.xz && self.lzma.is_none()
    }

    /// Learns from a compressed block.
    fn examine(&mut self, source: &impl Source, mut sample: Unit) -> Result {
        // A header that holds the properties leaves no doubt. Wrong implied ones may fit a tiny block.
        let settled = !matches!(self.lzma, None | Some(Header::Implied { .. }));
        let len = SAMPLE_LEN.min(sample.stored_len as usize);
        let mut buffer = Buffer::new(len.plus(BLOCK_LEN as usize)?).ok_or(Error::NoMemory)?;
        let (block, output) = buffer.split_at_mut_checked(len).ok_or(Error::NoMemory)?;
        source.read(sample.start, block)?;
        if lzma::is_zlib(block) {
            self.zlib = true;
        } else if block.starts_with(XZ_MAGIC) {
            self.xz = true;
        } else if !settled {
            let until = match sample.decoded.capacity() {
                ..=BLOCK_LEN => Until::StreamEnd,
                _ => Until::OutputFull,
            };
            let mut decoder = TrialDecoder(Lzma::default());
            let earlier = self.lzma;
            for header in
                Header::all().skip_while(|&header| earlier.is_some_and(|fit| fit != header))
            {
                sample.framing_parameter = header.to_parameter();
                let trial = lzma::unpack(&sample, &mut decoder, block, output, until);
                if let Some(1..) = unless_damaged(trial)? {
                    self.lzma = Some(header);
                    return Ok(());
                }
                // Lets the caller sleep, or be killed.
                source.stored(sample.start)?;
            }
            self.unknown = true;
        }
        Ok(())
    }
}

impl Squashfs {
    /// Settles how metadata blocks are framed, and how all blocks are encoded.
    #[inline(never)]
    pub(super) fn probe(&mut self, source: &impl Source) -> Result {
        let declared = self.compression;
        let is_standard = self.superblock.is_standard() && !declared.is_lzma();
        if is_standard && unless_damaged(self.check_root(source))?.is_some() {
            return Ok(());
        }
        if self.superblock.version == Version::V4 && self.superblock.endian == Endian::Big {
            // AVM swaps every field but the lengths of metadata blocks.
            self.length_order = Endian::Little;
            if unless_damaged(self.check_chain(source))?.is_none() {
                self.length_order = Endian::Big;
            }
        }

        let mut evidence = Evidence::default();
        unless_damaged(self.sample_metadata(source, &mut evidence))?;
        self.compression = self.conclude(declared, &evidence);
        unless_damaged(self.sample_fragment(source, &mut evidence))?;
        unless_damaged(self.sample_data(source, &mut evidence))?;
        self.compression = self.conclude(declared, &evidence);

        if is_standard && evidence.lzma.is_none() {
            self.compression = declared;
        } else if evidence.shows_nothing_known()
            // Samples are not tried with these three.
            && !(matches!(declared.codec, Codec::Lzo | Codec::Lz4 | Codec::Zstd)
                && unless_damaged(self.check_root(source))?.is_some())
        {
            return Err(self.why_unreadable(source, declared)?);
        }
        Ok(())
    }

    /// Tells damage from an encoding that is not known, when no sample could be decoded.
    #[cold]
    fn why_unreadable(&self, source: &impl Source, declared: Compression) -> Result<Error> {
        // Vendors change what is in the blocks, but not how they follow each other.
        if unless_damaged(self.check_chain(source))?.is_none() {
            return Ok(Error::Corrupt(
                "the inode table is not where the superblock says: bytes are missing or changed",
            ));
        }
        // Nor do they hide an encoding of their own behind any name but gzip or lzma.
        if declared.codec != Codec::Zlib && !declared.is_lzma() {
            return Ok(Error::Corrupt("blocks are not compressed as declared"));
        }
        Ok(Error::Unsupported(match self.superblock.version {
            Version::V1 => "version 1, with blocks that are neither zlib nor a known lzma",
            Version::V2 => "version 2, with blocks that are neither zlib nor a known lzma",
            Version::V3 => "version 3, with blocks that are neither zlib nor a known lzma",
            Version::V4 => "version 4, with blocks that are neither as declared nor a known lzma",
        }))
    }

    fn conclude(&self, declared: Compression, evidence: &Evidence) -> Compression {
        let is_old = self.superblock.version != Version::V4;
        match evidence.lzma {
            Some(header) => Compression::lzma(
                header,
                evidence.zlib || (is_old && header == Header::Standard),
            ),
            None if evidence.zlib && is_old && self.superblock.has_sqlzma_magic() => {
                Compression::mostly_zlib()
            }
            None if evidence.zlib && !evidence.unknown => Compression::bare(Codec::Zlib),
            None if evidence.xz => Compression::bare(Codec::Xz),
            None => declared,
        }
    }

    #[inline(never)]
    fn check_root(&self, source: &impl Source) -> Result {
        let root = self.record(source, self.superblock.root)?;
        root.body.directory().map(drop)
    }

    /// Follows the lengths of the inode table's blocks, which must end where the table does.
    fn check_chain(&self, source: &impl Source) -> Result {
        let (mut at, end) = (self.superblock.inode_table, self.superblock.directory_table);
        for _ in 0..CHAIN_LEN {
            if at != end {
                at = self.block(source, at, end)?.end();
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn sample_metadata(&self, source: &impl Source, evidence: &mut Evidence) -> Result {
        let superblock = &self.superblock;
        let root = Position::from_reference(superblock.inode_table, superblock.root)?;
        for at in [
            root.block(),
            superblock.inode_table,
            superblock.directory_table,
        ] {
            let block = self.block(source, at, superblock.bytes_used)?;
            if block.compressed {
                evidence.examine(source, self.block_unit(&block))?;
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn sample_fragment(&self, source: &impl Source, evidence: &mut Evidence) -> Result {
        let fragment = self.fragment(source, 0)?;
        if fragment.compressed {
            evidence.examine(source, self.sample(fragment.start, fragment.stored_len))?;
        }
        Ok(())
    }

    /// Examines the first compressed data block, which may be all that an image compresses.
    #[inline(never)]
    fn sample_data(&self, source: &impl Source, evidence: &mut Evidence) -> Result {
        if evidence
            .lzma
            .is_some_and(|header| !matches!(header, Header::Implied { .. }))
        {
            return Ok(());
        }
        let mut found = None;
        let inodes = self.superblock.inodes.min(INODES_SEARCHED);
        self.for_each_inode(source, inodes, &mut |_, record| {
            let Body::File(file) = &record.body else {
                return Ok(Flow::Continue);
            };
            let (mut list, mut start) = (self.inode_cursor(source, file.list), file.start);
            for _ in 0..self.block_count(file).min(BLOCKS_SEARCHED) {
                let size = self.next_size(&mut list)?;
                let stored_len = size.stored_len(self.superblock.block_size)?;
                if size.is_compressed() && stored_len != 0 {
                    found = Some((start, stored_len));
                    return Ok(Flow::Stop);
                }
                start = start.plus(stored_len.into())?;
            }
            Ok(Flow::Continue)
        })?;
        found.map_or(Ok(()), |(start, len)| {
            evidence.examine(source, self.sample(start, len))
        })
    }

    fn sample(&self, start: u64, stored_len: u32) -> Unit {
        let decoded = Length::AtMost(self.superblock.block_size);
        Unit::new(Location::main(start), stored_len, Codec::Stored, decoded)
    }
}
