// SPDX-License-Identifier: GPL-2.0

//! What the fuzzer and the property tests do with an input. A fault is a panic.
//!
//! | Module | Job |
//! |---|---|
//! | `image` | asks an image everything that the module would |
//! | `answers` | keeps and compares its replies |
//! | `source` | gives it its bytes |
//! | `memo` | spares it the decoding of streams that were met before |
//! | `command` | reads an image as the `zrofs` command does |
//! | `scan` | searches a file for images |
//! | `profile` | parses a start-up profile |
//! | `stream` | runs a decoder of ours against a reference |
//! | `wrapped` | the same for xz and MicroLZMA |
//! | `mutate` | damages an input |
//! | `repair` | makes its checksums right again |

pub mod answers;
mod command;
pub mod image;
mod memo;
pub mod mutate;
mod profile;
mod repair;
mod scan;
mod source;
mod stream;
mod wrapped;

use fastrand::Rng;
use zrofs_image::codec::Codec;
use zrofs_image::format::{Error, Result, Volume};

/// An input starts with this many bytes that say how to use the rest. `seeds.py` writes them.
pub const CONTROL_LEN: usize = 4;

/// Our decoders. The control bytes choose between zlib and DEFLATE, and LZMA's properties.
pub const DECODERS: [(&str, Codec); 6] = [
    ("inflate", Codec::Deflate),
    ("lzma", Codec::Lzma { properties: 0 }),
    ("xz", Codec::Xz),
    ("lzv1", Codec::Lzv1),
    ("lzrw3a", Codec::Lzrw3a),
    ("bzip2", Codec::Bzip2),
];

/// Each of these runs a search, from seeds of its own.
const SEARCHES: [&str; 9] = [
    "scan", "stream", "zip", "tar", "fit", "android", "nand", "avm", "unread",
];

#[derive(Clone, Copy)]
pub enum Target {
    Format(&'static str),
    Decoder(Codec),
    Scan,
    Profile,
}

impl Target {
    pub fn named(name: &str) -> Self {
        let format = Volume::FORMATS.iter().find(|&&format| format == name);
        let decoder = DECODERS.iter().find(|(decoder, _)| *decoder == name);
        let format = format.map(|format| Self::Format(format));
        let target = format.or(decoder.map(|&(_, codec)| Self::Decoder(codec)));
        let target = target.or(SEARCHES.contains(&name).then_some(Self::Scan));
        let target = target.or((name == "profile").then_some(Self::Profile));
        target.unwrap_or_else(|| panic!("no target is called {name}"))
    }

    /// Runs one input, and gives the first error that it met.
    pub fn run(self, input: &[u8]) -> Result {
        let Some((&control, bytes)) = input.split_first_chunk::<CONTROL_LEN>() else {
            return Err(Error::Truncated);
        };
        match self {
            Self::Format(format) => image::run(format, control, bytes),
            Self::Scan => scan::run(control, bytes),
            Self::Profile => profile::run(control[0], bytes),
            Self::Decoder(Codec::Xz) => wrapped::run(control, bytes),
            Self::Decoder(codec) => stream::run(codec, control, bytes),
        }
    }

    /// A position in `input`, which is not empty, that is worth changing.
    pub fn place(self, input: &[u8], rng: &mut Rng) -> usize {
        match self {
            Self::Format(_) => mutate::field_place(input, rng),
            Self::Scan => scan::place(input, rng),
            Self::Profile => rng.usize(..input.len()),
            Self::Decoder(_) => mutate::busy_place(input, rng),
        }
    }

    /// Makes checksums right after a change at `at`, so that the damage gets past them.
    pub fn repair(self, input: &mut [u8], at: usize) {
        let at = at.saturating_sub(CONTROL_LEN);
        let Some((control, bytes)) = input.split_first_chunk_mut::<CONTROL_LEN>() else {
            return;
        };
        match self {
            Self::Scan => scan::repair(bytes, at),
            Self::Profile => profile::repair(bytes),
            Self::Format("erofs") => repair::erofs(bytes),
            Self::Format("e2compr") => repair::cluster_around(bytes, at),
            Self::Format(_) => repair::zlib_around(bytes, at),
            Self::Decoder(codec) => match stream::variant(codec, *control) {
                Codec::Zlib => drop(repair::zlib(bytes)),
                Codec::Bzip2 => repair::bzip2(bytes),
                _ => {}
            },
        }
    }
}
