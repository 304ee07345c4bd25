// SPDX-License-Identifier: GPL-2.0

//! Crates in place of the kernel's decoders. They accept and refuse what those do.

use flate2::{Decompress, FlushDecompress};
use liblzma::stream::{Action, Status, Stream};
use zstd_safe::{DCtx, InBuffer, OutBuffer, ResetDirective};

use crate::codec::{Codec, Decode, Library, Until};
use crate::error::{Error, Result};

/// The host's [`Library`].
#[derive(Default)]
pub struct HostLibrary {
    zlib: Option<Decompress>,
    zstd: Option<DCtx<'static>>,
}

impl Library for HostLibrary {
    fn provides(codec: Codec) -> bool {
        use Codec::{Deflate, Lz4, Lzo, Xz, Zlib, Zstd};
        matches!(codec, Zlib | Deflate | Lz4 | Lzo | Xz | Zstd)
    }

    fn crc32(bytes: &[u8]) -> Option<u32> {
        let mut crc = flate2::Crc::new();
        crc.update(bytes);
        Some(crc.sum())
    }
}

impl Decode for HostLibrary {
    fn decode(
        &mut self,
        codec: Codec,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        match codec {
            Codec::Zlib | Codec::Deflate => {
                self.inflate(codec == Codec::Zlib, input, output, until)
            }
            Codec::Lz4 => lz4(input, output, until),
            Codec::Lzo => lzokay::decompress::decompress(input, output)
                .map_err(|_| Error::Corrupt("bad lzo data")),
            Codec::Xz => xz(input, output),
            Codec::Zstd => self.zstd(input, output, until),
            _ => Err(Error::Unsupported(codec.name())),
        }
    }
}

impl HostLibrary {
    fn inflate(
        &mut self,
        wrapped: bool,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        let stream = self.zlib.get_or_insert_with(|| Decompress::new(wrapped));
        stream.reset(wrapped);
        let status = stream.decompress(input, output, FlushDecompress::Finish);
        let len = stream.total_out() as usize;
        match status {
            Ok(flate2::Status::StreamEnd) => Ok(len),
            _ if until == Until::OutputFull && len == output.len() => Ok(len),
            _ => Err(Error::Corrupt("bad deflate data")),
        }
    }

    fn zstd(&mut self, input: &[u8], output: &mut [u8], until: Until) -> Result<usize> {
        const BAD: Error = Error::Corrupt("bad zstd data");
        let context = self.zstd.get_or_insert_with(DCtx::create);
        if until == Until::StreamEnd {
            let frame = zstd_safe::find_frame_compressed_size(input).map_err(|_| BAD)?;
            return context.decompress(output, &input[..frame]).map_err(|_| BAD);
        }
        context
            .reset(ResetDirective::SessionOnly)
            .map_err(|_| BAD)?;
        let mut output = OutBuffer::around(output);
        let left = context.decompress_stream(&mut output, &mut InBuffer::around(input));
        if left == Ok(0) || output.pos() == output.capacity() {
            Ok(output.pos())
        } else {
            Err(BAD)
        }
    }
}

fn lz4(input: &[u8], output: &mut [u8], until: Until) -> Result<usize> {
    match until {
        Until::StreamEnd => lzzzz::lz4::decompress(input, output),
        Until::OutputFull => lzzzz::lz4::decompress_partial(input, output, output.len()),
    }
    .map_err(|_| Error::Corrupt("bad lz4 data"))
}

fn xz(input: &[u8], output: &mut [u8]) -> Result<usize> {
    let mut stream = Stream::new_stream_decoder(u64::MAX, 0).map_err(|_| Error::NoMemory)?;
    match stream.process(input, output, Action::Finish) {
        Ok(Status::StreamEnd) => Ok(stream.total_out() as usize),
        Err(liblzma::stream::Error::Options) => Err(Error::Unsupported("xz filter or option")),
        Err(liblzma::stream::Error::Mem) => Err(Error::NoMemory),
        _ => Err(Error::Corrupt("bad xz data")),
    }
}
