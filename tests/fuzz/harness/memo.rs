// SPDX-License-Identifier: GPL-2.0

//! Decoders that remember their results from one input to the next.
//!
//! A mutation leaves most of an image's streams as they were. That a result depends on its stream
//! alone is for the decoders' own targets to check.

use zrofs_image::codec::{Codec, Decode, Decoders, Until};
use zrofs_image::env::crc32c;
use zrofs_image::format::{Error, Result};
use zrofs_image::source::HostLibrary;

const SLOTS: usize = 4096;
/// The most bytes in a slot, which keeps the whole within half of the fuzzer's memory.
const LARGEST: usize = 256 << 10;

struct Call {
    /// The codec, the output's length, and where to stop.
    arguments: (Codec, usize, Until),
    input: Vec<u8>,
    output: Result<Vec<u8>>,
}

pub struct Memo {
    decoders: Decoders<HostLibrary>,
    calls: Vec<Option<Call>>,
}

impl Default for Memo {
    fn default() -> Self {
        Self {
            decoders: Decoders::new(HostLibrary::default()),
            calls: (0..SLOTS).map(|_| None).collect(),
        }
    }
}

impl Decode for Memo {
    fn decode(
        &mut self,
        codec: Codec,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        let variant = match codec {
            Codec::Stored => return self.decoders.decode(codec, input, output, until),
            Codec::Lzma { properties } => u32::from(properties) + 1,
            _ => 0,
        };
        let arguments = (codec, output.len(), until);
        let sum = crc32c(output.len() as u32 ^ (variant << 24), input);
        let slot = &mut self.calls[sum as usize % SLOTS];
        match slot {
            Some(call) if call.arguments == arguments && call.input == input => {
                let bytes = call.output.as_ref().map_err(|error| *error)?;
                output[..bytes.len()].copy_from_slice(bytes);
                Ok(bytes.len())
            }
            _ => {
                let result = match codec {
                    Codec::Lz4 if lz4_is_undefined(input, output.len()) => {
                        Err(Error::Corrupt("lz4 match at distance 0"))
                    }
                    _ => self.decoders.decode(codec, input, output, until),
                };
                if input.len() + result.unwrap_or(0) <= LARGEST {
                    *slot = Some(Call {
                        arguments,
                        input: input.to_vec(),
                        output: result.map(|len| output[..len].to_vec()),
                    });
                }
                result
            }
        }
    }
}

/// Whether a match in the first `room` bytes has distance 0. For that, liblz4 gives zeros or leaves
/// what was there, as suits the place where it must stop.
fn lz4_is_undefined(mut stream: &[u8], room: usize) -> bool {
    fn length(nibble: u8, stream: &mut &[u8]) -> Option<usize> {
        if nibble < 15 {
            return Some(nibble.into());
        }
        let full = stream.iter().position(|&byte| byte != 255)?;
        let last = stream[full];
        *stream = &stream[full + 1..];
        Some(15 + 255 * full + usize::from(last))
    }
    let mut done = 0;
    let mut next_distance = || {
        let (&token, mut rest) = stream.split_first()?;
        let literals = length(token >> 4, &mut rest)?;
        let (&distance, mut rest) = rest.get(literals..)?.split_first_chunk()?;
        let start = done + literals;
        done = start + 4 + length(token & 15, &mut rest)?;
        stream = rest;
        (start < room).then_some(u16::from_le_bytes(distance))
    };
    std::iter::from_fn(&mut next_distance).any(|distance| distance == 0)
}
