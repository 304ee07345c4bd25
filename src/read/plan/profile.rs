// SPDX-License-Identifier: GPL-2.0

//! A profile: what one start of a program used of an image, so that the next can have it sooner.
//!
//! It is only a hint, and may come from anyone. So it names files by their paths: a forged inode
//! number could make file data pass for an inode. `Documentation/profiles.md` has the layout.

#![deny(clippy::arithmetic_side_effects)]

use core::fmt;
use core::ops::{Deref, Range};

use crate::codec::adler32;
use crate::format::{uuid, Location, Volume};

pub(super) const MAGIC: [u8; 8] = *b"zrofsprf";

/// The only version of the layout.
pub const VERSION: u32 = 1;

/// The bytes of the header.
pub const HEADER: usize = 48;

/// The checksum is of all that follows it.
pub(super) const CHECKED: usize = 20;

/// The bytes of an entry of either list.
pub(super) const ENTRY: usize = 16;

/// The most bytes that a profile has.
pub const MAX_LEN: usize = 512 << 10;

/// The most bytes that an entry names.
pub const MAX_RANGE: u32 = 32 << 20;

/// The longest path.
pub const MAX_PATH: usize = 4095;

/// In place of a path, if the start opened no file.
pub(super) const NO_PROGRAM: u32 = u32::MAX;

/// Tells an image from others, wherever it lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity(pub [u8; 16]);

impl Identity {
    /// A reproducible build gives all of its images one UUID, so the size counts too.
    pub fn of(volume: &Volume) -> Self {
        let summary = &volume.summary;
        let sizes = [volume.expected_len(), summary.blocks, summary.inodes].map(u64::to_le_bytes);
        Self(uuid::derive(&[&summary.uuid, sizes.as_flattened()]))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Why bytes are no profile for an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// They lack the magic.
    Foreign,
    /// They are of this unknown version.
    Version(u32),
    /// They claim more than [`MAX_LEN`].
    TooLarge,
    /// What is wrong with them.
    Damaged(&'static str),
    /// They are of the image with this identity.
    OtherImage(Identity),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Foreign => f.write_str("not a profile"),
            Self::Version(version) => write!(f, "unsupported profile of version {version}"),
            Self::TooLarge => f.write_str("limit exceeded: a profile above 512 KiB"),
            Self::Damaged(why) => write!(f, "damaged profile: {why}"),
            Self::OtherImage(identity) => write!(f, "the profile is of another image, {identity}"),
        }
    }
}

impl core::error::Error for Refusal {}

const CUT_SHORT: Refusal = Refusal::Damaged("it is cut short");

fn array<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Refusal> {
    let rest = bytes.get(at..).ok_or(CUT_SHORT)?;
    rest.first_chunk().copied().ok_or(CUT_SHORT)
}

fn word(bytes: &[u8], at: usize) -> Result<u32, Refusal> {
    array(bytes, at).map(u32::from_le_bytes)
}

/// The length of the profile that starts with `start`, or `None` if that is too short to tell.
pub fn claimed_len(start: &[u8]) -> Result<Option<usize>, Refusal> {
    if start.iter().zip(MAGIC).any(|(&byte, magic)| byte != magic) {
        return Err(Refusal::Foreign);
    }
    match (word(start, 8), word(start, 12)) {
        (Ok(version), _) if version != VERSION => Err(Refusal::Version(version)),
        (_, Ok(len)) if len as usize > MAX_LEN => Err(Refusal::TooLarge),
        (_, len) => Ok(len.ok().map(|len| len as usize)),
    }
}

/// Some bytes, and the device or the path that they are of.
fn entry(bytes: &[u8]) -> Option<(Range<u64>, u32)> {
    let start = array(bytes, 0).map(u64::from_le_bytes).ok()?;
    let len = word(bytes, 8)
        .ok()
        .filter(|len| (1..=MAX_RANGE).contains(len))?;
    Some((start..start.checked_add(len.into())?, word(bytes, 12).ok()?))
}

fn stored_entry(bytes: &[u8]) -> Option<(Location, u64)> {
    let (Range { start: offset, end }, device) = entry(bytes)?;
    let device = device.try_into().ok()?;
    Some((Location { device, offset }, end.checked_sub(offset)?))
}

/// A profile that is well formed. What it names need not exist.
pub struct Profile<B> {
    bytes: B,
    identity: Identity,
    program: u32,
    stored: Range<usize>,
    /// The paths follow.
    pieces: Range<usize>,
}

impl<B: Deref<Target = [u8]>> Profile<B> {
    /// Checks all of `bytes`.
    pub fn parse(bytes: B) -> Result<Self, Refusal> {
        match claimed_len(&bytes)?.ok_or(CUT_SHORT)? {
            len if len > bytes.len() => return Err(CUT_SHORT),
            len if len < bytes.len() => return Err(Refusal::Damaged("bytes follow its end")),
            _ => {}
        }
        if word(&bytes, 16)? != adler32(1, bytes.get(CHECKED..).unwrap_or_default()) {
            return Err(Refusal::Damaged("wrong checksum"));
        }
        let list = |start: usize, count_at| {
            let len = (word(&bytes, count_at)? as usize).checked_mul(ENTRY);
            let end = len.and_then(|len| len.checked_add(start));
            let end = end.filter(|&end| end <= bytes.len());
            Ok(start..end.ok_or(Refusal::Damaged("a list goes past its end"))?)
        };
        let stored = list(HEADER, 40)?;
        let this = Self {
            identity: Identity(array(&bytes, CHECKED)?),
            program: word(&bytes, 36)?,
            pieces: list(stored.end, 44)?,
            stored,
            bytes,
        };
        let is_whole = this
            .entries(&this.stored)
            .all(|it| stored_entry(it).is_some())
            && this
                .entries(&this.pieces)
                .all(|it| this.piece(it).is_some())
            && (this.program == NO_PROGRAM || this.program().is_some());
        match is_whole {
            true => Ok(this),
            false => Err(Refusal::Damaged("an invalid range, device or path")),
        }
    }

    fn entries(&self, list: &Range<usize>) -> core::slice::ChunksExact<'_, u8> {
        let bytes = self.bytes.get(list.clone()).unwrap_or_default();
        bytes.chunks_exact(ENTRY)
    }

    fn path(&self, at: u32) -> Option<&[u8]> {
        let rest = self.bytes.get(self.pieces.end..)?.get(at as usize..)?;
        let len = rest.iter().take(MAX_PATH + 1).position(|&byte| byte == 0)?;
        rest.get(..len).filter(|path| path.starts_with(b"/"))
    }

    /// The image that it was recorded on.
    pub fn identity(&self) -> Identity {
        self.identity
    }

    /// The path of the first program that the start ran, or else of the first file that it opened.
    pub fn program(&self) -> Option<&[u8]> {
        self.path(self.program)
    }

    /// Where the stored bytes that were used lie, and their length, in order of first use.
    pub fn stored(&self) -> impl Iterator<Item = (Location, u64)> + '_ {
        self.entries(&self.stored).map_while(stored_entry)
    }

    /// The pieces of files that were read, each with its file's path, in order of first use.
    pub fn pieces(&self) -> impl Iterator<Item = (&[u8], Range<u64>)> + '_ {
        self.entries(&self.pieces).map_while(|it| self.piece(it))
    }

    fn piece(&self, bytes: &[u8]) -> Option<(&[u8], Range<u64>)> {
        let (bytes, path) = entry(bytes)?;
        Some((self.path(path)?, bytes))
    }
}
