// SPDX-License-Identifier: GPL-2.0

//! Compression settings, and pclusters as units.

use super::layout::{incompat, Superblock, PCLUSTER_MAX, SUPERBLOCK_SLOT_LEN};
use super::run::{Encoding, Pcluster};
use super::superblock::EXTRA_SLOTS_AT;
use crate::codec::{copy_prefix, Codec, Decode, Until};
use crate::env::Buffer;
use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Length, Location, Result, Source, Unit};

/// By algorithm number.
const CODECS: [Codec; 4] = [Codec::Lz4, Codec::MicroLzma, Codec::Deflate, Codec::Zstd];

/// The algorithms that an image declares.
#[derive(Default)]
pub(super) struct Algorithms {
    /// A bit for each number.
    declared: u16,
    /// Whether LZ4 streams end where their pclusters do, as all other streams do.
    lz4_is_padded: bool,
    /// A guess at what a pcluster decodes to. No field records it.
    pub(super) typical_unit: u32,
}

impl Algorithms {
    pub(super) fn read(source: &impl Source, superblock: &Superblock) -> Result<Self> {
        let mut this = Self {
            declared: superblock.algorithms,
            lz4_is_padded: superblock.has(incompat::ZERO_PADDING),
            typical_unit: superblock.block_size().times(2)?,
        };
        if !superblock.has(incompat::CONFIGS) {
            this.declared = (this.lz4_is_padded || superblock.algorithms != 0).into();
            return Ok(this);
        }
        let unknown = this.declared >> CODECS.len() << CODECS.len();
        if unknown != 0 {
            return Err(unknown_algorithm(unknown.trailing_zeros()));
        }
        let mut at =
            EXTRA_SLOTS_AT.plus(SUPERBLOCK_SLOT_LEN.times(superblock.extra_slots.into())?)?;
        for codec in this.codecs() {
            source.require(codec)?;
            let len = u16::from_le_bytes(source.read_array(at)?);
            let shortest = match codec {
                Codec::Lz4 | Codec::MicroLzma => 14,
                _ => 6,
            };
            if len < shortest {
                return Err(Error::Corrupt("compression settings are cut short"));
            }
            at = at.plus(2)?;
            let typical_unit = check_settings(codec, &source.read_array(at)?, superblock)?;
            this.typical_unit = this.typical_unit.max(typical_unit);
            at = at.plus(len.into())?.next_multiple_of(4);
        }
        Ok(this)
    }

    pub(super) fn codecs(&self) -> impl Iterator<Item = Codec> {
        let declared = self.declared;
        (0..CODECS.len())
            .zip(CODECS)
            .filter_map(move |(number, codec)| ((declared >> number) & 1 != 0).then_some(codec))
    }

    /// The unit for a pcluster at `start`, of which a file uses `len` bytes.
    #[inline]
    pub(super) fn unit(&self, pcluster: &Pcluster, start: Location, len: u64) -> Result<Unit> {
        if pcluster.stored_len > PCLUSTER_MAX {
            return Err(Error::Limit("pcluster above 1 MiB"));
        }
        let len = u32::try_from(len).unwrap_or(u32::MAX);
        let mut unit = Unit::new(
            start,
            pcluster.stored_len,
            Codec::Stored,
            Length::Prefix(len),
        );
        unit.divisible = true;
        match pcluster.encoding {
            Encoding::Interlaced { first_len } => {
                unit.framing = Some(unlace);
                unit.framing_parameter = first_len;
            }
            Encoding::Compressed { algorithm, partial } => {
                unit.codec = self.codec(algorithm)?;
                // Without padding, nothing marks where the stream ends and junk begins.
                if unit.codec != Codec::Lz4 || self.lz4_is_padded {
                    unit.framing = Some(unpad);
                    if !partial {
                        unit.decoded = Length::Exactly(len);
                    }
                }
            }
        }
        unit.check_limits()?;
        Ok(unit)
    }

    #[inline]
    fn codec(&self, algorithm: u8) -> Result<Codec> {
        let Some(&codec) = CODECS.get(usize::from(algorithm)) else {
            return Err(unknown_algorithm(algorithm.into()));
        };
        // The oldest images use LZ4 and declare nothing.
        if (self.declared.max(1) >> algorithm) & 1 == 0 {
            return Err(Error::Corrupt("file uses an undeclared algorithm"));
        }
        Ok(codec)
    }
}

fn unknown_algorithm(number: u32) -> Error {
    Error::Unknown("compression algorithm", number)
}

/// Validates an algorithm's settings, and guesses from them what a pcluster decodes to. Decoding
/// needs none of them, because its whole output is its dictionary.
fn check_settings(codec: Codec, settings: &[u8; 6], superblock: &Superblock) -> Result<u32> {
    let mut fields = Fields::little(settings);
    // mkfs.erofs makes a dictionary 8 pclusters long, and data shrinks to about a half.
    match codec {
        Codec::Lz4 => match superblock.bytes(fields.skip(2)?.u16()?.into())?.narrow()? {
            largest @ ..=PCLUSTER_MAX => largest.times(2),
            _ => Err(Error::Limit("pcluster above 1 MiB")),
        },
        Codec::MicroLzma => match (fields.u32()?, fields.u16()?) {
            (_, format @ 1..) => Err(Error::Unknown("LZMA format", format.into())),
            (..=4095, _) => Err(Error::Corrupt("LZMA dictionary below 4 KiB")),
            (dictionary @ ..=0x80_0000, _) => Ok(dictionary / 4),
            _ => Err(Error::Limit("LZMA dictionary above 8 MiB")),
        },
        Codec::Deflate => match fields.u8()? {
            ..=15 => Ok(0),
            bits => Err(Error::Unknown("DEFLATE window bits", bits.into())),
        },
        _ => match (fields.u8()?, fields.u8()?) {
            (format @ 1.., _) => Err(Error::Unknown("Zstandard format", format.into())),
            (_, window_bits @ ..=10) => Ok((1024 << window_bits) / 4),
            _ => Err(Error::Limit("Zstandard window above 1 MiB")),
        },
    }
}

/// Decodes a stream that zeros have pushed to the end of its pcluster.
fn unpad(
    unit: &Unit,
    decoder: &mut dyn Decode,
    mut stream: &[u8],
    output: &mut [u8],
    until: Until,
) -> Result<usize> {
    while let Some((word, rest)) = stream.split_first_chunk() {
        if u64::from_ne_bytes(*word) != 0 {
            break;
        }
        stream = rest;
    }
    while let [0, rest @ ..] = stream {
        stream = rest;
    }
    if stream.is_empty() {
        return Err(Error::Corrupt("pcluster holds only padding"));
    }
    let has_checksum =
        unit.codec == Codec::Zstd && stream.get(4).is_some_and(|flags| flags & 4 != 0);
    match unit.decoded {
        // mkfs.erofs writes no checksums, and only the stream tells that another writer did.
        Length::Exactly(len) if has_checksum && until == Until::OutputFull => {
            let mut whole = Buffer::new(len as usize).ok_or(Error::NoMemory)?;
            if decoder.decode(unit.codec, stream, &mut whole, Until::StreamEnd)? != whole.len() {
                return Err(Unit::WRONG_LENGTH);
            }
            Ok(copy_prefix(output, &whole))
        }
        _ => decoder.decode(unit.codec, stream, output, until),
    }
}

/// Copies plain data whose first `framing_parameter` bytes are at the end of its pcluster.
fn unlace(
    unit: &Unit,
    _decoder: &mut dyn Decode,
    stored: &[u8],
    output: &mut [u8],
    _until: Until,
) -> Result<usize> {
    let first_at = stored.len().minus(unit.framing_parameter as usize)?;
    let (second, first) = stored.split_at_checked(first_at).ok_or(Error::Truncated)?;
    let done = copy_prefix(output, first);
    done.plus(copy_prefix(
        output.get_mut(done..).unwrap_or_default(),
        second,
    ))
}
