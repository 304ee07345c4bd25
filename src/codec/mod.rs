// SPDX-License-Identifier: GPL-2.0

//! The decoder interface, and the decoders that the kernel lacks or is slow at.
//!
//! Portable: Kbuild and Cargo compile these same files. A stream is always decoded in one call,
//! from one whole buffer into another.
//!
//! | Module | Job |
//! |---|---|
//! | `adler` | the Adler-32 checksum |
//! | `bzip2` | bzip2 |
//! | `crc64` | xz's CRC-64 |
//! | `inflate` | zlib and DEFLATE |
//! | `lzma` | LZMA1, MicroLZMA and xz |
//! | `lzrw3a` | LZRW3-A |
//! | `lzv1` | LZV1 |

#![forbid(unsafe_code)]
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod adler;
mod bzip2;
mod crc64;
mod inflate;
mod lzma;
mod lzrw3a;
mod lzv1;

use crate::error::{Error, Result};
pub use adler::adler32;
use inflate::Inflate;
pub use lzma::Lzma;

/// A kind of compressed stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Codec {
    /// The bytes as they are.
    Stored,
    /// DEFLATE in a zlib wrapper, whose Adler-32 is verified.
    Zlib,
    /// Bare DEFLATE.
    Deflate,
    /// An LZ4 block.
    Lz4,
    /// LZO1X.
    Lzo,
    /// An `.xz` stream.
    Xz,
    /// One Zstandard frame.
    Zstd,
    /// LZMA1 whose first byte holds the inverted properties. It has no end mark: it fills the
    /// whole output.
    MicroLzma,
    /// LZMA1 range-coder data with no header.
    Lzma {
        /// `(pb * 5 + lp) * 9 + lc`.
        properties: u8,
    },
    /// Hermann Vogt's LZV1.
    Lzv1,
    /// Ross Williams' LZRW3-A.
    Lzrw3a,
    /// A bzip2 stream.
    Bzip2,
}

impl Codec {
    /// The name that users know it by.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stored => "stored",
            Self::Zlib => "zlib",
            Self::Deflate => "deflate",
            Self::Lz4 => "lz4",
            Self::Lzo => "lzo",
            Self::Xz => "xz",
            Self::Zstd => "zstd",
            Self::MicroLzma | Self::Lzma { .. } => "lzma",
            Self::Lzv1 => "lzv1",
            Self::Lzrw3a => "lzrw3a",
            Self::Bzip2 => "bzip2",
        }
    }
}

/// How much of a stream to decode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    /// All of it. A stream that does not fit the output is corrupt.
    StreamEnd,
    /// As much as fits. What follows, in the stream or after it, is ignored.
    OutputFull,
}

/// Something that decodes streams.
pub trait Decode {
    /// Decodes `input` into the start of `output`, and returns how many bytes that gave.
    ///
    /// `output` arrives holding stale memory. Every byte counted in the result has been written,
    /// and depends on `input` alone; the bytes after those are unspecified.
    fn decode(
        &mut self,
        codec: Codec,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize>;
}

/// The platform's decoders: the kernel's libraries, or crates on the host.
///
/// It is asked only for zlib, DEFLATE, LZ4, LZO, xz and Zstandard.
pub trait Library: Decode {
    /// Whether this build has a decoder for `codec`.
    fn provides(codec: Codec) -> bool;

    /// The CRC-32 of IEEE 802.3. A library that has none is given every xz stream.
    fn crc32(_bytes: &[u8]) -> Option<u32> {
        None
    }
}

/// Who decodes zlib and DEFLATE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Inflater {
    /// The decoder in this folder.
    #[default]
    Fast,
    /// The [`Library`].
    Library,
}

/// One thread's decoders for every codec. Each makes its state when it is first used.
pub struct Decoders<L> {
    library: L,
    inflate: Inflate,
    lzma: Lzma,
    lzrw3a: lzrw3a::Lzrw3a,
    bzip2: bzip2::Bzip2,
    /// Who decodes zlib and DEFLATE.
    pub inflater: Inflater,
}

impl<L: Library> Decoders<L> {
    /// Adds our own decoders to those of `library`.
    pub fn new(library: L) -> Self {
        Self {
            library,
            inflate: Inflate::default(),
            lzma: Lzma::default(),
            lzrw3a: Default::default(),
            bzip2: Default::default(),
            inflater: Inflater::default(),
        }
    }

    /// Whether this build can decode `codec`.
    pub fn supports(codec: Codec) -> bool {
        matches!(
            codec,
            Codec::Stored
                | Codec::Zlib
                | Codec::Deflate
                | Codec::MicroLzma
                | Codec::Lzma { .. }
                | Codec::Lzv1
                | Codec::Lzrw3a
                | Codec::Bzip2
        ) || L::provides(codec)
    }
}

impl<L: Library> Decode for Decoders<L> {
    fn decode(
        &mut self,
        codec: Codec,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        match codec {
            Codec::Stored => copy_stored(input, output, until),
            Codec::Zlib | Codec::Deflate if self.inflater == Inflater::Fast => {
                let wrapped = codec == Codec::Zlib;
                self.inflate.decode(wrapped, input, output, until)
            }
            Codec::Lzma { properties } => self.lzma.decode(properties, input, output, until),
            Codec::MicroLzma => self.lzma.decode_micro(input, output, until),
            // Only our decoder judges a stream, so that the module and the command always agree.
            Codec::Xz if L::provides(codec) && L::crc32(&[]).is_some() => {
                match self.lzma.decode_xz(L::crc32, input, output) {
                    // The library's tables may be there already.
                    Err(Error::NoMemory) => (self.library)
                        .decode(codec, input, output, until)
                        .or(Err(Error::NoMemory)),
                    outcome => outcome,
                }
            }
            Codec::Lzv1 => lzv1::decode(input, output, until),
            Codec::Lzrw3a => self.lzrw3a.decode(input, output, until),
            Codec::Bzip2 => self.bzip2.decode(input, output, until),
            _ if L::provides(codec) => self.library.decode(codec, input, output, until),
            _ => Err(Error::Unsupported(codec.name())),
        }
    }
}

fn copy_stored(input: &[u8], output: &mut [u8], until: Until) -> Result<usize> {
    if until == Until::StreamEnd && input.len() > output.len() {
        return Err(Error::Corrupt("stored block is too long"));
    }
    Ok(copy_prefix(output, input))
}

/// Copies as much of `from` as fits into `to`, and returns how much that was.
#[inline]
pub fn copy_prefix(to: &mut [u8], from: &[u8]) -> usize {
    let len = to.len().min(from.len());
    if let (Some(to), Some(from)) = (to.get_mut(..len), from.get(..len)) {
        to.copy_from_slice(from);
    }
    len
}
