// SPDX-License-Identifier: GPL-2.0

//! The kernel's decoders, as a codec [`Library`].

use crate::codec::{Codec, Decode, Library, Until};
use crate::error::{Error, Result};
use crate::sys::codecs::{self, Failure, Workspaces};

#[derive(Default)]
pub(super) struct KernelLibrary(Workspaces);

impl Library for KernelLibrary {
    // The arms differ from one kernel to the next.
    #[allow(clippy::match_like_matches_macro)]
    fn provides(codec: Codec) -> bool {
        match codec {
            Codec::Zlib | Codec::Deflate => cfg!(CONFIG_ZLIB_INFLATE),
            Codec::Lz4 => cfg!(CONFIG_LZ4_DECOMPRESS),
            Codec::Lzo => cfg!(CONFIG_LZO_DECOMPRESS),
            Codec::Xz => cfg!(CONFIG_XZ_DEC),
            Codec::Zstd => cfg!(CONFIG_ZSTD_DECOMPRESS),
            _ => false,
        }
    }

    #[cfg(CONFIG_XZ_DEC)]
    fn crc32(bytes: &[u8]) -> Option<u32> {
        Some(codecs::crc32(bytes))
    }
}

impl Decode for KernelLibrary {
    // A kernel may have none of these.
    #[allow(unreachable_code, unused_variables)]
    fn decode(
        &mut self,
        codec: Codec,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        let prefix = until == Until::OutputFull;
        let decoded: codecs::Decoded = match codec {
            #[cfg(CONFIG_ZLIB_INFLATE)]
            Codec::Zlib | Codec::Deflate => {
                self.0.inflate(input, output, codec == Codec::Zlib, prefix)
            }
            #[cfg(CONFIG_LZ4_DECOMPRESS)]
            Codec::Lz4 => codecs::lz4(input, output, prefix),
            #[cfg(CONFIG_LZO_DECOMPRESS)]
            Codec::Lzo => codecs::lzo(input, output),
            #[cfg(CONFIG_XZ_DEC)]
            Codec::Xz => self.0.xz(input, output),
            #[cfg(CONFIG_ZSTD_DECOMPRESS)]
            Codec::Zstd if prefix => {
                self.0
                    .zstd_prefix(input, output, crate::format::limits::UNIT_DECODED.into())
            }
            #[cfg(CONFIG_ZSTD_DECOMPRESS)]
            Codec::Zstd => self.0.zstd(input, output),
            _ => return Err(Error::Unsupported(codec.name())),
        };
        decoded.map_err(|failure| match failure {
            Failure::Corrupt => Error::Corrupt(invalid_stream(codec)),
            Failure::Unsupported => Error::Unsupported("xz filter or check that this kernel lacks"),
            Failure::Window => Error::Limit("zstd window above 16 MiB"),
            Failure::NoMemory => Error::NoMemory,
        })
    }
}

fn invalid_stream(codec: Codec) -> &'static str {
    match codec {
        Codec::Lz4 => "invalid LZ4 stream",
        Codec::Lzo => "invalid LZO stream",
        Codec::Xz => "invalid xz stream",
        Codec::Zstd => "invalid zstd stream",
        _ => "invalid DEFLATE stream",
    }
}
