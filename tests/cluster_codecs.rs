// SPDX-License-Identifier: GPL-2.0

//! Our bzip2, LZV1 and LZRW3-A decoders, on streams from the reference encoders.

use std::io::Read;

use zrofs_image::codec::{Codec, Decode, Decoders, Until};
use zrofs_image::format::e2compr::cluster::{self, Head};
use zrofs_image::format::Result;
use zrofs_image::format::{Data, Extent, Flow, Source};
use zrofs_image::source::HostLibrary;
use zrofs_image::OpenOptions;

fn read_all(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

fn bzip2(plain: &[u8], level: u32) -> Vec<u8> {
    let level = bzip2::Compression::new(level);
    read_all(bzip2::read::BzEncoder::new(plain, level))
}

/// One set of decoders for many streams, as in the module.
struct Reused(Decoders<HostLibrary>);

impl Reused {
    fn new() -> Self {
        Self(Decoders::new(HostLibrary::default()))
    }

    fn decode(
        &mut self,
        codec: Codec,
        stream: &[u8],
        room: usize,
        until: Until,
    ) -> Result<Vec<u8>> {
        let mut output = vec![0xa5; room];
        let len = self.0.decode(codec, stream, &mut output, until)?;
        output.truncate(len);
        Ok(output)
    }

    /// The whole stream and its prefixes decode; too little room or input does not.
    fn check(&mut self, codec: Codec, stream: &[u8], plain: &[u8]) {
        let mut decode = |stream, room, until| self.decode(codec, stream, room, until);
        for room in [plain.len(), plain.len() + 100] {
            assert!(decode(stream, room, Until::StreamEnd).unwrap() == plain);
        }
        for room in [1, plain.len() / 3, plain.len() - 1] {
            assert!(decode(stream, room, Until::OutputFull).unwrap() == plain[..room]);
        }
        assert!(decode(stream, plain.len() - 1, Until::StreamEnd).is_err());
        let cut = decode(&stream[..stream.len() / 2], plain.len(), Until::StreamEnd);
        assert!(cut.map_or(true, |bytes| bytes.len() < plain.len()));
    }
}

#[test]
fn bzip2_agrees_with_libbz2() {
    let text = include_bytes!("../LICENSE");
    let runs = |len: usize| (0..=255).flat_map(|byte| vec![byte; len]).collect();
    let mut samples: Vec<Vec<u8>> = [1, 3, 4, 5, 255, 256, 259, 260].map(runs).into();
    samples.extend([b"a".into(), vec![0; 300_000], text.repeat(15)]);
    samples.push(bzip2(text, 9));
    let mut decoders = Reused::new();
    for plain in &samples {
        for level in [1, 9] {
            decoders.check(Codec::Bzip2, &bzip2(plain, level), plain);
        }
    }
}

#[test]
fn damaged_bzip2_never_gives_wrong_bytes() {
    let plain = &include_bytes!("../LICENSE")[..600];
    let stream = bzip2(plain, 1);
    let mut decoders = Reused::new();
    for bit in 0..stream.len() * 8 {
        let mut damaged = stream.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let decoded = decoders.decode(Codec::Bzip2, &damaged, plain.len(), Until::StreamEnd);
        assert!(decoded.map_or(true, |bytes| bytes == plain), "bit {bit}");
    }
}

#[test]
fn overlapping_and_initial_copies() {
    let mut decoders = Reused::new();
    decoders.check(Codec::Lzv1, b"\x10abc\x03\x02\x00d", b"abcabcabd");
    decoders.check(Codec::Lzv1, b"\x00z\x07\xff\x00", &[b'z'; 265]);
    let plain = b"x123456789012345678";
    decoders.check(Codec::Lzrw3a, b"\0\0\0\0\x02\0x\x5f\x21", plain);
    decoders.check(Codec::Lzrw3a, b"\x01\0\0\0stored", b"stored");
}

/// `test_convert.py` checks this file's content against its hash from before it was compressed.
#[test]
fn fixture_streams_decode_whole_and_in_part() {
    let packed = include_bytes!("fixtures/e2compr/assumed-mixed-b1k-c8.img.xz");
    let bytes = read_all(liblzma::read::XzDecoder::new(&packed[..]));
    let image = OpenOptions::default().open_device(bytes).unwrap();
    let file = image.resolve("mixed-methods", false).unwrap();
    let mut decoders = Reused::new();
    let mut unseen = vec![Codec::Lzv1, Codec::Lzrw3a, Codec::Bzip2];
    let mut visit = |extent: &Extent| {
        if let Data::Encoded { unit, .. } = &extent.data {
            let mut stored = vec![0; unit.stored_len as usize];
            image.inodes().source.read_stored(unit, &mut stored)?;
            let head = Head::parse(&stored)?;
            let codec = cluster::codec(head.method)?;
            if unseen.contains(&codec) && head.holes == 0 {
                let plain = image.inodes().source.decode(unit, head.decoded_len)?;
                let stream = &stored[cluster::HEAD_LEN..head.stored_len as usize];
                decoders.check(codec, stream, &plain);
                unseen.retain(|&other| other != codec);
            }
        }
        Ok(Flow::Continue)
    };
    let outcome = image
        .inodes()
        .volume
        .map(image.inodes().source, &file, 0, &mut visit);
    assert_eq!((outcome, unseen), (Ok(()), vec![]));
}
