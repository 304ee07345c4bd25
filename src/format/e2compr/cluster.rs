// SPDX-License-Identifier: GPL-2.0

//! Compressed clusters: where they fall in a file, and what is inside one.

use core::num::NonZeroU64;
use core::ops::Range;

use super::layout::{flag, DIRECT_SLOTS};
use crate::codec::{adler32, copy_prefix, Codec, Decode, Until};
use crate::env::Buffer;
use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Result, Unit};

/// Bytes in the largest cluster.
pub const LARGEST: u32 = 32 << 10;
/// e2compr knows no blocks above 4 KiB.
pub const LARGEST_COMPRESSED_BLOCK_SHIFT: u32 = 12;
/// The first two bytes of a head.
pub const MAGIC: u16 = 0x9ec7;
/// Bytes in a head, without its holemap.
pub const HEAD_LEN: usize = 16;
/// The method `gzip1`. The other levels follow it.
pub const METHOD_GZIP1: u8 = 16;
/// The method `gzip6`, which is reported for an inode that names none.
pub const DEFAULT_METHOD: u8 = 21;

/// The algorithms, in the order of the superblock's bitmap.
pub const ALGORITHMS: [Codec; 5] = [
    Codec::Lzv1,
    Codec::Lzrw3a,
    Codec::Deflate,
    Codec::Bzip2,
    Codec::Lzo,
];

/// The codec of a method.
pub fn codec(method: u8) -> Result<Codec> {
    match method {
        0 => Ok(Codec::Lzv1),
        4 => Ok(Codec::Bzip2),
        8 => Ok(Codec::Lzrw3a),
        10 => Ok(Codec::Lzo),
        16..=24 => Ok(Codec::Deflate),
        1..=3 | 32.. => Err(Error::Corrupt("invalid method in cluster head")),
        _ => Err(Error::Unknown("e2compr method", method.into())),
    }
}

/// The method for future writes, from an inode's flags.
pub(super) fn method(flags: u32) -> u8 {
    (flags >> flag::METHOD_SHIFT) as u8 & 31
}

pub(super) fn likeliest_codec(flags: u32) -> Codec {
    codec(method(flags)).unwrap_or(Codec::Deflate)
}

/// How a file is cut into clusters.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// Blocks in the first cluster, chosen so that another starts with the first indirect block.
    pub first: u64,
    /// Blocks in each of the others.
    pub size: NonZeroU64,
}

impl Geometry {
    /// Clusters of `1 << shift` blocks, or of fewer if they would pass [`LARGEST`].
    pub fn new(shift: u32, block_shift: u32) -> Result<Self> {
        if !(2..=5).contains(&shift) {
            return Err(Error::Corrupt("invalid cluster size"));
        }
        if block_shift > LARGEST_COMPRESSED_BLOCK_SHIFT {
            return Err(Error::Unsupported("clusters of blocks above 4 KiB"));
        }
        let size = 1u32
            .wrapping_shl(shift)
            .min(LARGEST.wrapping_shr(block_shift));
        let long_first = size > 4 && block_shift < LARGEST_COMPRESSED_BLOCK_SHIFT;
        Ok(Self {
            first: if long_first { DIRECT_SLOTS.into() } else { 4 },
            size: NonZeroU64::new(size.into()).unwrap_or(NonZeroU64::MIN),
        })
    }

    /// What an inode's flags ask for, if anything.
    #[inline]
    pub(super) fn from_flags(flags: u32, block_shift: u32) -> Result<Option<Self>> {
        let shift = (flags >> flag::CLUSTER_BITS_SHIFT) & 7;
        // `chattr +c` on a kernel without e2compr sets the flag and no size.
        if flags & flag::COMPRBLK == 0 && (flags & flag::COMPR == 0 || shift == 0) {
            return Ok(None);
        }
        Self::new(shift, block_shift).map(Some)
    }

    /// The blocks of the cluster that holds `block`.
    #[inline]
    pub fn around(&self, block: u64) -> Result<Range<u64>> {
        let Some(past_first) = block.checked_sub(self.first) else {
            return Ok(0..self.first);
        };
        let start = block.minus(past_first % self.size)?;
        Ok(start..start.plus(self.size.get())?)
    }

    /// The first block of the cluster with this number.
    pub(super) fn start_of(&self, number: u64) -> u64 {
        number.checked_sub(1).map_or(0, |later| {
            later
                .saturating_mul(self.size.get())
                .saturating_add(self.first)
        })
    }
}

/// The start of a compressed cluster.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    /// How the stream is encoded.
    pub method: u8,
    /// One bit for each block of the cluster, set for a hole.
    pub holes: u32,
    /// What the stream decodes to. Holes do not count.
    pub decoded_len: u32,
    /// Bytes in the head, the holemap and the stream together.
    pub stored_len: u32,
    stream_start: usize,
    checksum: u32,
}

impl Head {
    /// Parses the head and the holemap. It does not look at the stream.
    pub fn parse(stored: &[u8]) -> Result<Self> {
        let mut fields = Fields::little(stored);
        if fields.u16()? != MAGIC {
            return Err(Error::Corrupt("wrong magic in cluster head"));
        }
        let (method, holemap_len) = (fields.u8()?, fields.u8()?);
        let (checksum, decoded_len, stream_len) = (fields.u32()?, fields.u32()?, fields.u32()?);
        let mut holemap = [0; 4];
        if usize::from(holemap_len) > holemap.len() {
            return Err(Error::Corrupt("cluster's holemap is too long"));
        }
        copy_prefix(&mut holemap, fields.bytes(holemap_len.into())?);
        let stream_start = HEAD_LEN.plus(holemap_len.into())?;
        let stored_len = stream_len.saturating_add(stream_start.narrow()?);
        if stream_len == 0
            || decoded_len > LARGEST
            || stored_len.div_ceil(1024) >= decoded_len.div_ceil(1024)
        {
            return Err(Error::Corrupt("invalid lengths in cluster head"));
        }
        Ok(Self {
            method,
            holes: u32::from_le_bytes(holemap),
            decoded_len,
            stored_len,
            stream_start,
            checksum,
        })
    }

    /// The stream, once its checksum is verified.
    fn stream<'a>(&self, stored: &'a [u8]) -> Result<&'a [u8]> {
        let used = stored.get(..self.stored_len as usize);
        let used = used.ok_or(Error::Corrupt("cluster is longer than its blocks"))?;
        if checksum(used)? != self.checksum {
            return Err(Error::Corrupt("cluster checksum mismatch"));
        }
        Fields::little(used)
            .skip(self.stream_start)
            .map(|fields| fields.rest())
    }
}

/// The Adler-32 of what follows a head's checksum field, started from the word before that field.
pub fn checksum(cluster: &[u8]) -> Result<u32> {
    let mut fields = Fields::little(cluster);
    Ok(adler32(fields.u32()?, fields.skip(4)?.rest()))
}

/// What [`unpack`] needs to know: the block size, and the cluster's blocks in the bits below it.
pub fn framing_parameter(block_size: u32, blocks: u32) -> u32 {
    block_size | blocks
}

/// The [`Framing`](crate::format::Framing) of a cluster. It always fills `output`.
pub fn unpack(
    unit: &Unit,
    decoder: &mut dyn Decode,
    stored: &[u8],
    output: &mut [u8],
    _until: Until,
) -> Result<usize> {
    let (block_size, blocks) = (
        unit.framing_parameter & !0xff,
        unit.framing_parameter & 0xff,
    );
    let head = Head::parse(stored)?;
    let stream = head.stream(stored)?;
    let room = blocks.saturating_sub(head.holes.count_ones());
    if head.decoded_len > room.times(block_size)?
        || head.holes.checked_shr(blocks).is_some_and(|past| past != 0)
    {
        return Err(Error::Corrupt("data and holes overflow their cluster"));
    }
    let codec = match (codec(head.method)?, stream) {
        // Releases before 2007 wrapped the stream. As bare DEFLATE, no encoder starts this way.
        (Codec::Deflate, [first, ..]) if first & 0xf == 8 => Codec::Zlib,
        (codec, _) => codec,
    };
    let mut decode = |target: &mut [u8]| {
        if decoder.decode(codec, stream, target, Until::StreamEnd)? != target.len() {
            return Err(Error::Corrupt("cluster decodes to the wrong length"));
        }
        Ok(())
    };
    if let Some((data, rest)) = output.split_at_mut_checked(head.decoded_len as usize) {
        decode(data)?;
        rest.fill(0);
    } else {
        // The file ends before the data does, and not every decoder can stop early.
        let mut data = Buffer::new(head.decoded_len as usize).ok_or(Error::NoMemory)?;
        decode(&mut data)?;
        copy_prefix(output, &data);
    }
    open_holes(output, head.holes, block_size as usize)?;
    Ok(output.len())
}

/// Moves packed blocks up to their places, last first, and zeroes the holes between them.
fn open_holes(output: &mut [u8], holes: u32, block_size: usize) -> Result {
    for index in (holes.trailing_zeros()..u32::BITS).rev() {
        let start = block_size.times(index as usize)?;
        let Some((before, rest)) = output.split_at_mut_checked(start) else {
            continue;
        };
        let len = block_size.min(rest.len());
        let block = rest.get_mut(..len).unwrap_or_default();
        let from_here = holes.wrapping_shr(index);
        if from_here & 1 != 0 {
            block.fill(0);
        } else {
            let holes_before = holes.count_ones().minus(from_here.count_ones())?;
            let packed = start.minus(block_size.times(holes_before as usize)?)?;
            copy_prefix(block, before.get(packed..).unwrap_or_default());
        }
    }
    Ok(())
}
