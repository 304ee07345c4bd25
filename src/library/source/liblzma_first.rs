// SPDX-License-Identifier: GPL-2.0

//! liblzma ahead of our own LZMA decoder. Its assembly is faster, and it reads only the usual streams.

use liblzma::stream::{Action, Status, Stream, TELL_UNSUPPORTED_CHECK};

use crate::codec::{Codec, Decode, Until};
use crate::error::Result;

/// A stream that asks for a larger dictionary is left to our decoder, which needs none.
const MEMORY_LIMIT: u64 = 16 << 20;

/// Takes liblzma's result where that is a whole stream. Every failure is `ours` to name.
pub(crate) struct LiblzmaFirst<'a> {
    pub(crate) ours: &'a mut dyn Decode,
    /// Cleared by a good stream that liblzma refuses, so that a vendor's are not all decoded twice.
    pub(crate) is_enabled: &'a mut bool,
}

impl Decode for LiblzmaFirst<'_> {
    fn decode(
        &mut self,
        codec: Codec,
        input: &[u8],
        output: &mut [u8],
        until: Until,
    ) -> Result<usize> {
        let decoded = match (codec, input) {
            _ if !*self.is_enabled || until != Until::StreamEnd => {
                return self.ours.decode(codec, input, output, until)
            }
            (Codec::Xz, _) => xz(input, output),
            (Codec::Lzma { properties }, [0, rest @ ..]) => lzma(properties, rest, output),
            (Codec::MicroLzma, [inverted, rest @ ..]) => lzma(!inverted, rest, output),
            _ => return self.ours.decode(codec, input, output, until),
        };
        if let Some(len) = decoded {
            return Ok(len);
        }
        let len = self.ours.decode(codec, input, output, until)?;
        *self.is_enabled = false;
        Ok(len)
    }
}

fn xz(input: &[u8], output: &mut [u8]) -> Option<usize> {
    let stream = Stream::new_stream_decoder(MEMORY_LIMIT, TELL_UNSUPPORTED_CHECK).ok()?;
    finish(stream, input, output)
}

/// `input` lacks the range coder's first byte, which is always 0. It must fill `output`.
fn lzma(properties: u8, input: &[u8], output: &mut [u8]) -> Option<usize> {
    let len = u32::try_from(output.len()).ok()?;
    let (dictionary, size) = (len.to_le_bytes(), u64::from(len).to_le_bytes());
    let header = [&[properties][..], &dictionary, &size, &[0]].concat();
    let mut stream = Stream::new_lzma_decoder(MEMORY_LIMIT).ok()?;
    stream.process(&header, output, Action::Run).ok()?;
    let is_taken = stream.total_in() == header.len() as u64;
    is_taken.then(|| finish(stream, input, output))?
}

fn finish(mut stream: Stream, input: &[u8], output: &mut [u8]) -> Option<usize> {
    let end = stream.total_in() + input.len() as u64;
    let status = stream.process(input, output, Action::Finish).ok()?;
    (status == Status::StreamEnd && stream.total_in() == end).then(|| stream.total_out() as usize)
}
