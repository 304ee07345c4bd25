// SPDX-License-Identifier: GPL-2.0

//! Runs our decoders of wrapped LZMA against liblzma.
//!
//! The first control byte says what the input is: an `.xz` stream, the LZMA2 chunks to put in one,
//! or MicroLZMA. The others are as in `stream`.

use liblzma::stream::{Action, Filters, LzmaOptions, Status, Stream};
use zrofs_image::codec::{Codec, Decode, Decoders, Library, Lzma, Until};
use zrofs_image::format::{Error, Result};
use zrofs_image::source::HostLibrary;

use super::stream::limits;
use super::CONTROL_LEN;

const DICTIONARY: u32 = 1 << 16;

pub fn run(control: [u8; CONTROL_LEN], input: &[u8]) -> Result {
    let (room, until) = limits(control);
    match control[0] % 3 {
        0 => xz(input, room),
        1 => xz(&frame(input, room), room),
        _ => micro_lzma(input, room, until),
    }
}

/// Whatever our decoder takes, liblzma must take too.
fn xz(stream: &[u8], room: usize) -> Result {
    let (mut ours, mut theirs) = (vec![0xff; room], vec![0; room]);
    let len = Lzma::default().decode_usual_xz(HostLibrary::crc32, stream, &mut ours);
    let len = len.ok_or(Error::Foreign)?;
    let verdict = HostLibrary::default().decode(Codec::Xz, stream, &mut theirs, Until::StreamEnd);
    assert_eq!(verdict, Ok(len));
    assert!(ours[..len] == theirs[..len], "wrong bytes");
    Ok(())
}

fn number(value: usize) -> Vec<u8> {
    match value {
        ..0x80 => vec![value as u8],
        _ => [vec![value as u8 | 0x80], number(value >> 7)].concat(),
    }
}

fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Puts chunks in an `.xz` stream whose sizes and checksums suit what our decoder would meet.
fn frame(chunks: &[u8], room: usize) -> Vec<u8> {
    let mut options = LzmaOptions::new_preset(0).unwrap();
    options.dict_size(DICTIONARY);
    let mut decoder = Stream::new_raw_decoder(Filters::new().lzma2(&options)).unwrap();
    let mut plain = Vec::with_capacity(room + 1);
    let used = match decoder.process_vec(chunks, &mut plain, Action::Run) {
        Ok(Status::StreamEnd) => decoder.total_in() as usize,
        _ => chunks.len(),
    };

    let crc = |bytes: &[u8]| HostLibrary::crc32(bytes).unwrap().to_le_bytes().to_vec();
    let checked = |bytes: Vec<u8>| [bytes.clone(), crc(&bytes)].concat();
    let (flags, header) = (vec![0, 1], checked(vec![2, 0, 0x21, 1, 8, 0, 0, 0]));
    let record = [number(header.len() + used + 4), number(plain.len())].concat();
    let index = padded([vec![0, 1], record].concat());
    let footer = [&(index.len() as u32 / 4).to_le_bytes()[..], &flags].concat();
    let start = [b"\xfd7zXZ\0".to_vec(), checked(flags), header];
    let block = [padded(chunks[..used].to_vec()), crc(&plain)];
    let end = [checked(index), crc(&footer), footer, b"YZ".to_vec()];
    [start.concat(), block.concat(), end.concat()].concat()
}

/// liblzma is given the `.lzma` file that the stream abbreviates.
fn micro_lzma(input: &[u8], room: usize, until: Until) -> Result {
    let mut ours = vec![0xff; room];
    let mut decoders = Decoders::new(HostLibrary::default());
    let verdict = decoders.decode(Codec::MicroLzma, input, &mut ours, until);
    let (inverted, coded) = input.split_first().ok_or(Error::Truncated)?;

    let size = [room as u64, u64::MAX][usize::from(until == Until::OutputFull)].to_le_bytes();
    let file = [
        &[!inverted][..],
        &DICTIONARY.to_le_bytes(),
        &size,
        &[0],
        coded,
    ]
    .concat();
    let mut decoder = Stream::new_lzma_decoder(u64::MAX).unwrap();
    let mut theirs = Vec::with_capacity(room);
    let status = decoder.process_vec(&file, &mut theirs, Action::Run);
    let is_spent = decoder.total_in() == file.len() as u64;
    match verdict {
        Ok(len) => {
            assert!(len == room && ours == theirs, "wrong bytes");
            assert!(until == Until::OutputFull || (is_spent && status == Ok(Status::StreamEnd)));
        }
        // liblzma also allows an end mark, and needs less input for the last byte of a prefix.
        Err(_) => assert!(theirs.len() < room || until == Until::StreamEnd || is_spent),
    }
    verdict.map(drop)
}
