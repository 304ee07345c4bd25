// SPDX-License-Identifier: GPL-2.0

//! Runs a decoder of ours against itself, and against a reference library where one exists.
//!
//! The control bytes are: the variant, whether to stop at a full output, and the output's length.

use liblzma::stream::{Action, Stream};
use zrofs_image::codec::{Codec, Decode, Decoders, Until};
use zrofs_image::format::{Error, Result};
use zrofs_image::source::HostLibrary;

use super::CONTROL_LEN;

/// Why a reference library stopped.
#[derive(Debug, PartialEq, Eq)]
pub enum Stop {
    End,
    /// It wants more input or more room.
    Unfinished,
    Invalid,
}

pub fn variant(codec: Codec, [variant, ..]: [u8; CONTROL_LEN]) -> Codec {
    match codec {
        Codec::Deflate if variant & 1 == 1 => Codec::Zlib,
        Codec::Lzma { .. } => Codec::Lzma {
            properties: variant,
        },
        _ => codec,
    }
}

/// The output's length, and whether decoding may stop there.
pub fn limits([_, partial, low, high]: [u8; CONTROL_LEN]) -> (usize, Until) {
    let until = [Until::StreamEnd, Until::OutputFull][usize::from(partial & 1)];
    (usize::from(u16::from_le_bytes([low, high])).max(1), until)
}

pub fn run(codec: Codec, control: [u8; CONTROL_LEN], input: &[u8]) -> Result {
    let codec = variant(codec, control);
    let (room, until) = limits(control);

    let mut decoders = Decoders::new(HostLibrary::default());
    let mut decode = |room, until, stale| -> Result<Vec<u8>> {
        let mut output = vec![stale; room];
        let len = decoders.decode(codec, input, &mut output, until)?;
        assert!(len <= room);
        output.truncate(len);
        Ok(output)
    };
    let ours = decode(room, until, 0);
    assert!(
        ours == decode(room, until, 0xff),
        "stale bytes or state show"
    );
    if let Ok(bytes @ [_, _, ..]) = ours.as_deref() {
        let half = &bytes[..bytes.len() / 2];
        let prefix = decode(half.len(), Until::OutputFull, 0x55);
        assert!(prefix.as_deref() == Ok(half), "a prefix decodes otherwise");
    }

    // One byte more, to tell a stream that just fits from one that does not.
    let Some((theirs, stop)) = reference(codec, input, room + 1) else {
        return ours.map(drop);
    };
    let whole = stop == Stop::End && theirs.len() <= room;
    match &ours {
        Err(Error::Unsupported(_)) => {}
        Err(error) => assert!(!whole, "a valid stream is refused: {error}"),
        Ok(ours) if whole => assert!(*ours == theirs, "wrong bytes"),
        Ok(ours) => {
            let common = ours.len().min(theirs.len());
            assert!(ours[..common] == theirs[..common], "wrong bytes");
            // LZMA needs no end mark. The others may stop only at theirs, or at a full output.
            let stopped_early = until == Until::OutputFull && ours.len() == room;
            assert!(
                stopped_early || matches!(codec, Codec::Lzma { .. }),
                "{stop:?} is accepted"
            );
            assert!(
                stop != Stop::Invalid || common == ours.len(),
                "invalid data is decoded"
            );
        }
    }
    ours.map(drop)
}

/// What zlib, liblzma or libbzip2 makes of `input`, if one of them can judge it.
pub fn reference(codec: Codec, input: &[u8], room: usize) -> Option<(Vec<u8>, Stop)> {
    let mut output = Vec::with_capacity(room);
    let ended = match codec {
        Codec::Zlib | Codec::Deflate => {
            let mut decoder = flate2::Decompress::new(codec == Codec::Zlib);
            match decoder.decompress_vec(input, &mut output, flate2::FlushDecompress::Finish) {
                // Like the kernel's zlib, we notice this only when the block fails to end.
                Err(error) if error.to_string().contains("missing end-of-block") => return None,
                status => status.ok().map(|it| it == flate2::Status::StreamEnd),
            }
        }
        Codec::Lzma { properties } => {
            // The most literal context that liblzma takes.
            if properties % 9 + properties / 9 % 5 > 4 {
                return None;
            }
            let dictionary = (1u32 << 17).to_le_bytes();
            let file = [&[properties][..], &dictionary, &[0xff; 8], input].concat();
            let mut decoder = Stream::new_lzma_decoder(u64::MAX).unwrap();
            let status = decoder.process_vec(&file, &mut output, Action::Run).ok();
            status.map(|it| it == liblzma::stream::Status::StreamEnd)
        }
        Codec::Bzip2 => {
            let status = bzip2::Decompress::new(false).decompress_vec(input, &mut output);
            status.ok().map(|it| it == bzip2::Status::StreamEnd)
        }
        _ => return None,
    };
    let stop = match ended {
        Some(true) => Stop::End,
        Some(false) => Stop::Unfinished,
        None => Stop::Invalid,
    };
    Some((output, stop))
}
