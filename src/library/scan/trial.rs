// SPDX-License-Identifier: GPL-2.0

//! Whether a candidate opens and its root lists, at a cost that no candidate can raise.

use std::cell::{Cell, OnceCell};

use crate::codec::Codec;
use crate::format::{DirEntry, Error, Fact, Flow, Location, Options, Result, Source, Unit, Volume};
use crate::source::{Chunk, Device, HostSource};

/// How many names of the root are read.
const LISTED: usize = 1024;

/// How many bytes a trial may fetch and decode.
const MOST_WORK: u64 = 64 << 20;
/// The same, once failed trials have used up half of what they may waste together.
const LEAST_WORK: u64 = 256 << 10;
/// What they may waste, beyond `WASTE_PER_BYTE` times the file's size.
const WASTE: u64 = 512 << 20;
const WASTE_PER_BYTE: u64 = 8;

/// What a fetch counts as, unless it decodes.
const FETCH: u64 = 512;

/// What a failed trial has wasted beyond its fetches, once it has looked past the superblock. One
/// fetch may give this much, and a format may search all of it.
const DETOUR: u64 = 64 << 10;

/// Every format has its superblock within this many bytes.
const SUPERBLOCK_END: u64 = 2048;

/// Why a candidate is no image that can be read.
pub struct Refusal {
    pub cause: Error,
    /// Whether its superblock was good enough to lead anywhere.
    pub has_superblock: bool,
}

/// Opens one candidate after another.
pub struct Trials {
    source: HostSource,
    options: Options,
    waste: u64,
    most_waste: u64,
}

/// A source that fails once it has done a given amount of work.
struct Metered<'a> {
    source: &'a HostSource,
    left: Cell<u64>,
    /// The unit that is paid for.
    latest: Cell<Option<Location>>,
    /// The image's first bytes. Most fetches lie in them, and are spared the cache's locks.
    start: OnceCell<Chunk>,
    /// Whether anything but the superblock has been asked for.
    is_past_superblock: Cell<bool>,
}

impl Trials {
    pub fn new(file: &Device, extra_devices: &[Device], options: Options) -> Self {
        let source = HostSource::with_devices(file.clone(), extra_devices);
        Self {
            options: Options {
                extra_devices: source.extra_devices(),
                ..options
            },
            source,
            waste: 0,
            most_waste: (file.size().saturating_mul(WASTE_PER_BYTE)).saturating_add(WASTE),
        }
    }

    /// Opens the image at the start of `device`, and lists its root.
    pub fn open(
        &mut self,
        device: Device,
        format: Option<&'static str>,
    ) -> Result<Volume, Refusal> {
        self.source.set_image(device);
        let allowed =
            ((self.most_waste / 2).saturating_sub(self.waste)).clamp(LEAST_WORK, MOST_WORK);
        let metered = Metered::new(&self.source, allowed);
        let options = Options {
            format,
            ..self.options
        };
        let opened = Volume::open(&metered, &options).map_err(|(_, cause)| cause);
        let has_superblock = opened.is_ok() || metered.is_past_superblock.get();
        let listed = opened.and_then(|volume| list_root(&metered, volume));
        listed.map_err(|cause| {
            self.waste += allowed - metered.left.get();
            self.waste += DETOUR * u64::from(metered.is_past_superblock.get());
            Refusal {
                cause,
                has_superblock: match cause {
                    Error::Foreign | Error::OtherFormat(_) => false,
                    Error::CutShort { .. } => true,
                    _ => has_superblock,
                },
            }
        })
    }

    /// Counts work on something else that may be a false match.
    pub fn add_waste(&mut self, bytes: u64) {
        self.waste += bytes;
    }

    /// Whether failed trials have cost so much that the search should end.
    pub fn is_wasteful(&self) -> bool {
        self.waste > self.most_waste
    }

    /// How long the image at the start of `device` says it is, going by its superblock alone.
    pub fn claimed_len(&mut self, device: Device, format: &'static str) -> Option<u64> {
        self.source.set_image(device.take(SUPERBLOCK_END));
        let options = Options {
            format: Some(format),
            ..self.options
        };
        match Volume::open(&Metered::new(&self.source, LEAST_WORK), &options) {
            Ok(volume) => Some(volume.expected_len()),
            Err((_, Error::CutShort { expected, .. })) => Some(expected),
            Err(_) => None,
        }
    }

    /// The bytes of the latest candidate.
    pub fn source(&self) -> &HostSource {
        &self.source
    }
}

fn list_root(source: &Metered<'_>, volume: Volume) -> Result<Volume> {
    let mut names = 0;
    let mut count = |_: &DirEntry<'_>| {
        names += 1;
        Ok(if names < LISTED {
            Flow::Continue
        } else {
            Flow::Stop
        })
    };
    volume.read_dir(source, &volume.root(source)?, 0, &mut count)?;
    Ok(volume)
}

impl<'a> Metered<'a> {
    fn new(source: &'a HostSource, allowed: u64) -> Self {
        Self {
            source,
            left: Cell::new(allowed),
            latest: Cell::new(None),
            start: OnceCell::new(),
            is_past_superblock: Cell::new(false),
        }
    }

    fn spend(&self, bytes: u64) -> Result {
        let left = self.left.get().checked_sub(bytes);
        self.left.set(left.unwrap_or(0));
        let limit = Error::Limit("too much work to list the root in a scan");
        left.map(drop).ok_or(limit)
    }
}

impl Source for Metered<'_> {
    type Chunk = Chunk;

    fn size(&self, device: u16) -> Option<u64> {
        self.source.size(device)
    }

    fn stored(&self, at: Location) -> Result<Chunk> {
        self.spend(FETCH)?;
        if at.offset >= SUPERBLOCK_END {
            self.is_past_superblock.set(true);
        }
        let start = self.start.get().filter(|_| at.device == 0);
        if let Some(chunk) = start.and_then(|start| start.after(at.offset)) {
            return Ok(chunk);
        }
        let chunk = self.source.stored(at)?;
        if at == Location::main(0) {
            self.start.get_or_init(|| chunk.clone());
        }
        Ok(chunk)
    }

    fn decoded(&self, unit: &Unit, offset: u32) -> Result<(Chunk, u32)> {
        self.is_past_superblock.set(true);
        self.spend(match self.latest.replace(Some(unit.start)) {
            Some(latest) if latest == unit.start => FETCH,
            _ => u64::from(unit.stored_len) + u64::from(unit.decoded.capacity()),
        })?;
        self.source.decoded(unit, offset)
    }

    fn decode_held(&self, unit: &Unit, stored: &[u8], output: &mut [u8]) -> Result<usize> {
        self.spend(output.len() as u64)?;
        self.source.decode_held(unit, stored, output)
    }

    fn supports(&self, codec: Codec) -> bool {
        self.source.supports(codec)
    }
}

/// An image's version, byte order, codecs and peculiarities, in a line.
pub fn variant(volume: &Volume) -> String {
    let mut parts = Vec::new();
    volume.facts(&mut |fact| match fact {
        Fact::Version(version) => parts.push(format!("version {version}")),
        Fact::ByteOrder(_) | Fact::Codec(_) | Fact::Variant(_) => parts.push(fact.to_string()),
        _ => {}
    });
    parts.join(", ")
}
