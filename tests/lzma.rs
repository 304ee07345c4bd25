// SPDX-License-Identifier: GPL-2.0

//! Our LZMA decoder, on streams from liblzma's encoder.

use liblzma::stream::{Action, Check, Filters, LzmaOptions, Status, Stream};
use zrofs_image::codec::{Codec, Decode, Decoders, Library, Lzma, Until};
use zrofs_image::format::{Error, Result};
use zrofs_image::source::HostLibrary;

/// Text, runs and noise, so that every kind of packet occurs. The last byte is not 0.
fn sample(len: usize) -> Vec<u8> {
    let text = include_bytes!("../LICENSE");
    let mut state = len as u64 + 1;
    let mut below = |limit: usize| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1);
        (state >> 33) as usize % limit
    };
    let mut bytes = Vec::new();
    while bytes.len() < len {
        match below(8) {
            0 => bytes.extend((0..below(40)).map(|_| below(256) as u8)),
            1 => bytes.extend(text[100..][..=below(9)].repeat(below(200))),
            _ => bytes.extend(&text[below(text.len() - 300)..][..below(300)]),
        }
    }
    bytes.truncate(len - 1);
    bytes.push(b'.');
    bytes
}

/// The properties, and the stream with and without an end mark.
fn encode(plain: &[u8], lc: u32, lp: u32, pb: u32) -> (u8, [Vec<u8>; 2]) {
    let mut options = LzmaOptions::new_preset(6).unwrap();
    options.dict_size(1 << 18).literal_context_bits(lc);
    options.literal_position_bits(lp).position_bits(pb);
    let finish = |mut stream: Stream| {
        let mut bytes = Vec::with_capacity(plain.len() + 1000);
        let status = stream.process_vec(plain, &mut bytes, Action::Finish);
        assert_eq!(status, Ok(Status::StreamEnd));
        bytes
    };
    let alone = finish(Stream::new_lzma_encoder(&options).unwrap());
    // LZMA2's first chunk is six bytes of header, then a stream with no end mark.
    let chunks = finish(Stream::new_raw_encoder(Filters::new().lzma2(&options)).unwrap());
    let stored = usize::from(u16::from_be_bytes([chunks[3], chunks[4]])) + 1;
    assert_eq!((chunks[0] >> 5, chunks.len()), (7, 6 + stored + 1));
    (
        alone[0],
        [alone[13..].to_vec(), chunks[6..][..stored].to_vec()],
    )
}

fn decode(properties: u8, stream: &[u8], room: usize, until: Until) -> Result<Vec<u8>> {
    let mut output = vec![0xa5; room];
    let len = Lzma::default().decode(properties, stream, &mut output, until)?;
    output.truncate(len);
    Ok(output)
}

#[test]
fn streams_decode_with_known_and_unknown_lengths() {
    for (lc, lp, pb) in [(3, 0, 2), (0, 0, 0), (4, 0, 4), (0, 4, 1), (1, 2, 2)] {
        for len in [2000, 8191, 8192, 150_000] {
            let plain = sample(len);
            let (properties, [marked, unmarked]) = encode(&plain, lc, lp, pb);
            let whole = |stream, room| decode(properties, stream, room, Until::StreamEnd).unwrap();
            assert!(whole(&marked, len) == plain);
            assert!(whole(&marked, len + 500) == plain);
            assert!(whole(&unmarked, len) == plain);
            for spare in [1, 500] {
                let padded = whole(&unmarked, len + spare);
                assert!(padded[..len] == plain && padded[len..].iter().all(|&byte| byte == 0));
            }
        }
    }
}

#[test]
fn a_stream_that_does_not_fit_gives_a_prefix_only_on_request() {
    let plain = sample(1500);
    let (properties, streams) = encode(&plain, 3, 0, 2);
    for stream in &streams {
        for room in 1..plain.len() {
            assert!(decode(properties, stream, room, Until::OutputFull).unwrap() == plain[..room]);
            assert!(decode(properties, stream, room, Until::StreamEnd).is_err());
        }
    }
}

/// What liblzma makes of a stream that should decode to `len` bytes.
fn reference(properties: u8, stream: &[u8], len: usize) -> Option<Vec<u8>> {
    let header = [&[properties, 0, 0, 4, 0][..], &(len as u64).to_le_bytes()].concat();
    let mut output = Vec::with_capacity(len + 1);
    let mut decoder = Stream::new_lzma_decoder(u64::MAX).unwrap();
    let status = decoder.process_vec(&[&header, stream].concat(), &mut output, Action::Finish);
    (status == Ok(Status::StreamEnd)).then_some(output)
}

#[test]
fn damaged_streams_are_judged_as_liblzma_judges_them() {
    let plain = sample(3000);
    let len = plain.len();
    let (properties, streams) = encode(&plain, 3, 0, 2);
    for stream in &streams {
        for at in 0..stream.len() {
            let mut flipped = stream.clone();
            flipped[at] ^= 1 << (at % 8);
            for damaged in [&flipped[..], &stream[..at]] {
                let ours = decode(properties, damaged, len, Until::StreamEnd).ok();
                let ours = ours.filter(|output| output.len() == len);
                // Only liblzma needs all of an end mark.
                let in_the_mark = stream == &streams[0] && at + 7 >= stream.len();
                let agreed = ours == reference(properties, damaged, len);
                assert!(
                    agreed || (in_the_mark && ours.as_ref() == Some(&plain)),
                    "byte {at}"
                );
            }
        }
    }
}

#[test]
fn an_end_mark_may_lack_four_bytes() {
    for len in 1000..1300 {
        let plain = sample(len);
        let (properties, [marked, _]) = encode(&plain, 3, 0, 2);
        for room in [len, 8192] {
            let cut = decode(
                properties,
                &marked[..marked.len() - 4],
                room,
                Until::StreamEnd,
            );
            assert!(cut.as_ref() == Ok(&plain), "{len} bytes in {room}");
        }
    }
}

#[test]
fn extreme_properties_are_refused() {
    let refusal = |properties| decode(properties, &[0; 9], 1, Until::StreamEnd).unwrap_err();
    assert_eq!(refusal(225), Error::Corrupt("invalid lzma properties"));
    assert_eq!(refusal(4 * 9 + 8), Error::Limit("lzma lc + lp above 8"));
}

#[test]
fn a_copy_that_needs_bytes_past_the_input_is_refused() {
    let cut = [0x00, 0x6c, 0x6e, 0x26, 0x2c, 0xb3, 0xd0, 0x40];
    let result = decode(0x5d, &cut, 1800, Until::StreamEnd);
    assert_eq!(result, Err(Error::Corrupt("lzma stream is damaged")));
}

/// Encodes each piece as a block of its own.
fn encode_xz(pieces: &[&[u8]], filters: &Filters, check: Check) -> Vec<u8> {
    let mut encoder = Stream::new_stream_encoder(filters, check).unwrap();
    let mut stream = Vec::with_capacity(pieces.concat().len() + 1000);
    for piece in pieces {
        encoder
            .process_vec(piece, &mut stream, Action::FullFlush)
            .unwrap();
    }
    encoder
        .process_vec(&[], &mut stream, Action::Finish)
        .unwrap();
    stream
}

fn xz(stream: &[u8], room: usize) -> Result<Vec<u8>> {
    let mut output = vec![0xa5; room];
    let len = Lzma::default().decode_xz(HostLibrary::crc32, stream, &mut output)?;
    Ok(output[..len].to_vec())
}

fn lzma2(mut filters: Filters, dictionary: u32) -> Filters {
    filters.lzma2(LzmaOptions::new_preset(1).unwrap().dict_size(dictionary));
    filters
}

#[test]
fn xz_keeps_its_state_across_stored_and_compressed_chunks() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut noise = |len| (0..len).map(|_| rng.u8(..)).collect::<Vec<_>>();
    // Half of each byte is noise, so that this fills several compressed chunks.
    let nibbles: Vec<_> = noise(300_000).iter().map(|byte| byte & 15).collect();
    let parts = [noise(70_000), sample(200_000), noise(200_000), nibbles];
    for first in 0..parts.len() {
        let plain = [&parts[first..], &parts[..first]].concat().concat();
        let stream = encode_xz(&[&plain], &lzma2(Filters::new(), 1 << 20), Check::Crc32);
        assert!(xz(&stream, plain.len()).unwrap() == plain);
        assert!(xz(&stream, 1 << 20).unwrap() == plain);
        assert!(xz(&stream, plain.len() - 1).is_err());
    }
}

#[test]
fn xz_with_any_bit_changed_is_corrupt() {
    let plain = sample(1000);
    for check in [Check::Crc32, Check::Crc64] {
        let stream = encode_xz(&[&plain], &lzma2(Filters::new(), 1 << 16), check);
        assert!(xz(&stream, plain.len()).is_ok());
        for bit in 0..stream.len() * 8 {
            let mut flipped = stream.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            for damaged in [&flipped[..], &stream[..bit / 8]] {
                assert!(
                    matches!(xz(damaged, plain.len()), Err(Error::Corrupt(_))),
                    "bit {bit}"
                );
            }
        }
    }
}

#[test]
fn xz_may_have_any_check_dictionary_and_number_of_blocks() {
    let plain = sample(20_000);
    for check in [Check::None, Check::Crc32, Check::Crc64] {
        for pieces in [&[&plain[..]][..], &[&plain[..5001], &plain[5001..]], &[]] {
            let stream = encode_xz(pieces, &lzma2(Filters::new(), 1 << 12), check);
            assert!(xz(&stream, plain.len()) == Ok(pieces.concat()));
        }
    }
}

/// Bytes that are dense with the opcodes that the branch filters look for, and with near misses.
fn code(len: usize) -> Vec<u8> {
    const BYTES: &[u8] =
        b"\0\0\xff\xff\xe8\xe9\xeb\xf0\xf8\x48\x01\x40\x7f\x94\x90\xef\x17\x97\x31\x50";
    let mut rng = fastrand::Rng::with_seed(len as u64);
    let mut byte = || match rng.u8(..4) {
        0 => rng.u8(..),
        _ => BYTES[rng.usize(..BYTES.len())],
    };
    (0..len).map(|_| byte()).collect()
}

#[test]
fn xz_undoes_each_filter_of_liblzma() {
    type Add = for<'a> fn(
        &'a mut Filters,
        &[u8],
    ) -> std::result::Result<&'a mut Filters, liblzma::stream::Error>;
    let branches: [Add; 8] = [
        Filters::x86_properties,
        Filters::powerpc_properties,
        Filters::ia64_properties,
        Filters::arm_properties,
        Filters::arm_thumb_properties,
        Filters::sparc_properties,
        Filters::arm64_properties,
        Filters::riscv_properties,
    ];
    for (number, add) in branches.into_iter().enumerate() {
        for (start, delta) in [(&[][..], None), (&[0x30, 0xf2, 0xfe, 0x7f], Some(6))] {
            let mut filters = Filters::new();
            add(&mut filters, start).unwrap();
            if let Some(distance) = delta {
                filters.delta_properties(&[distance]).unwrap();
            }
            let filters = lzma2(filters, 1 << 12);
            // The short blocks end at every place in an instruction.
            let blocks: Vec<_> = (1..40).chain([200_003]).map(code).collect();
            let pieces: Vec<_> = blocks.iter().map(Vec::as_slice).collect();
            let stream = encode_xz(&pieces, &filters, Check::None);
            assert!(
                xz(&stream, 1 << 18) == Ok(pieces.concat()),
                "filter {number}"
            );
        }
    }
}

#[test]
fn micro_lzma_must_end_with_its_input() {
    let plain = sample(3000);
    let (properties, [marked, unmarked]) = encode(&plain, 3, 0, 2);
    let decode = |stream: &[u8], room, until| {
        let stream = [&[!properties], &stream[1..]].concat();
        let mut output = vec![0xa5; room];
        let mut decoders = Decoders::new(HostLibrary::default());
        let len = decoders.decode(Codec::MicroLzma, &stream, &mut output, until);
        len.is_ok_and(|len| len == room && plain.starts_with(&output))
    };
    assert!(decode(&unmarked, 3000, Until::StreamEnd));
    assert!(decode(&unmarked, 2000, Until::OutputFull));
    assert!(!decode(&unmarked, 2999, Until::StreamEnd));
    assert!(!decode(&marked, 3000, Until::StreamEnd));
    assert!(!decode(
        &[&unmarked[..], &[0]].concat(),
        3000,
        Until::StreamEnd
    ));
    assert!(!decode(
        &unmarked[..unmarked.len() - 1],
        3000,
        Until::StreamEnd
    ));
}
