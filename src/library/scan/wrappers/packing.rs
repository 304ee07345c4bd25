// SPDX-License-Identifier: GPL-2.0

//! Compressed bytes that can only be decoded in order, as a device.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};

use liblzma::bufread::XzDecoder;
use liblzma::stream::{self as xz, Stream};

use super::interface::Searcher;
use crate::format::{Error, Result};
use crate::source::{cause, Device, DeviceReader, Spool};

/// What a decoder may take. `xz -9` needs 65 MiB, and `zstd --long` 128.
const MEMORY: u64 = 136 << 20;

/// What setting a decoder up counts as, in bytes.
const FRAME_COST: u64 = 16 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    Gzip,
    Xz,
    Zstd,
    Bzip2,
    Lz4,
    Lzma,
    Deflate,
    Deflate64,
    /// LZMA as zip has it, which decodes to this many bytes.
    ZipLzma(u64),
}

/// What has come of decoding.
pub struct Unpacked {
    /// All bytes up to the end, or up to the damage.
    pub device: Device,
    /// Where the compressed bytes end, or about where the damage is.
    pub end: u64,
    pub damage: Option<Error>,
}

/// Lets the position be seen while a decoder has the reader.
struct Tracked<'a>(DeviceReader, &'a Cell<u64>);

impl Read for Tracked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.set(self.0.position());
        Ok(len)
    }
}

impl Seek for Tracked<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

impl Packing {
    /// Whether `bytes` start a frame. Several of those in a row are one stream.
    pub fn starts(self, bytes: &[u8]) -> bool {
        match self {
            Self::Gzip => bytes.starts_with(b"\x1f\x8b\x08"),
            Self::Xz => bytes.starts_with(b"\xfd7zXZ\0"),
            Self::Zstd => matches!(
                bytes,
                [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..]
            ),
            Self::Bzip2 => matches!(bytes, [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..]),
            Self::Lz4 => matches!(
                bytes,
                [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..]
            ),
            _ => false,
        }
    }

    /// A decoder of one frame, which takes no bytes beyond that.
    fn decoder<'a>(self, input: &'a mut dyn BufRead) -> io::Result<Box<dyn Read + 'a>> {
        let lzma = || Stream::new_lzma_decoder(MEMORY);
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::GzDecoder::new(input)),
            Self::Xz => Box::new(XzDecoder::new_stream(
                input,
                Stream::new_stream_decoder(MEMORY, 0)?,
            )),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(input)?.single_frame()),
            Self::Bzip2 => Box::new(bzip2::bufread::BzDecoder::new(input)),
            Self::Lz4 => Box::new(lz4_flex::frame::FrameDecoder::new(input)),
            Self::Lzma => Box::new(XzDecoder::new_stream(input, lzma()?)),
            Self::Deflate => Box::new(flate2::bufread::DeflateDecoder::new(input)),
            Self::Deflate64 => Box::new(deflate64::Deflate64Decoder::with_buffer(input)),
            Self::ZipLzma(len) => {
                // A version and the length of the properties come before those.
                let mut start = [0; 9];
                input.read_exact(&mut start)?;
                let header = io::Cursor::new([&start[4..], &len.to_le_bytes()].concat());
                Box::new(XzDecoder::new_stream(header.chain(input), lzma()?))
            }
        })
    }

    /// Decodes the stream at `start`.
    pub fn unpack(
        self,
        device: &Device,
        start: u64,
        search: &mut dyn Searcher,
    ) -> Result<Unpacked> {
        let (fetched, mut spool, mut charged) = (Cell::new(start), Spool::default(), start);
        let capacity = device.size().saturating_sub(start).clamp(1, 64 << 10) as usize;
        let mut input = BufReader::with_capacity(capacity, Tracked(device.reader(start), &fetched));
        let mut decode_frame = |input: &mut dyn BufRead| -> Result<io::Result<()>> {
            search.spend(FRAME_COST)?;
            let mut decoder = match self.decoder(input) {
                Ok(decoder) => decoder,
                Err(error) => return Ok(Err(error)),
            };
            loop {
                let taken = spool.take_from(&mut decoder).map_err(cause)?;
                let read = fetched
                    .get()
                    .saturating_sub(std::mem::replace(&mut charged, fetched.get()));
                search.spend(read + *taken.as_ref().unwrap_or(&Spool::STEP) as u64)?;
                match taken {
                    Ok(_) if !spool.is_drained() => search.advance(fetched.get())?,
                    ended => return Ok(ended.map(drop)),
                }
            }
        };
        let (end, damage) = loop {
            let decoded = decode_frame(&mut input)?;
            let end = input.stream_position().map_err(cause)?;
            if let Err(error) = decoded {
                break (end, Some(explain(error)?));
            }
            match self.next_frame(device, end)? {
                Some(next) => input.seek_relative((next - end) as i64).map_err(cause)?,
                None => break (end, None),
            }
        };
        Ok(Unpacked {
            device: spool.finish().map_err(cause)?,
            end,
            damage,
        })
    }

    /// Where the frame after the one that ends at `end` starts. xz may pad with zeros. Whatever else
    /// follows, such as OpenWrt's metadata, is not part of the stream.
    fn next_frame(self, device: &Device, end: u64) -> Result<Option<u64>> {
        let mut bytes = [0; 1024];
        let len = device.size().saturating_sub(end).min(bytes.len() as u64) as usize;
        device.salvage(&mut bytes[..len], end)?;
        let padding = bytes
            .iter()
            .take_while(|&&byte| byte == 0 && self == Self::Xz)
            .count();
        Ok(self
            .starts(&bytes[padding..])
            .then_some(end + padding as u64))
    }
}

/// The damage behind a decoder's failure, unless the device has failed.
fn explain(error: io::Error) -> Result<Error> {
    let inner = error.get_ref();
    let needs_memory = inner.and_then(|it| it.downcast_ref()) == Some(&xz::Error::MemLimit)
        || error.to_string().contains("too much memory");
    match inner.and_then(|it| it.downcast_ref::<Error>()) {
        Some(&error) if error.is_permanent() => Ok(error),
        Some(&error) => Err(error),
        None if needs_memory => Ok(Error::Limit("its decoder needs more than 136 MiB")),
        None if error.kind() == ErrorKind::UnexpectedEof => {
            Ok(Error::Corrupt("the stream is cut short"))
        }
        None => Ok(Error::Corrupt(
            "the stream has bad data or a wrong checksum",
        )),
    }
}
