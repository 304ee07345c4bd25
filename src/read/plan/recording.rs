// SPDX-License-Identifier: GPL-2.0

//! Noting what a start uses, to make a [profile](super::profile) of it.
//!
//! All of its memory is taken at the beginning. What does not fit is left out.

use core::ops::Range;

use super::profile::{
    Identity, CHECKED, ENTRY, HEADER, MAGIC, MAX_LEN, MAX_PATH, MAX_RANGE, NO_PROGRAM, VERSION,
};
use super::tuning::{MAX_REQUEST, PROFILE_GAP};
use crate::codec::{adler32, copy_prefix};
use crate::env::Buffer;
use crate::format::Location;

const MAX_STORED: usize = 4096;
const MAX_PIECES: usize = 8192;
const MAX_FILES: usize = 4096;
const MAX_PATHS: usize = MAX_LEN - HEADER - (MAX_STORED + MAX_PIECES) * ENTRY;

/// A list that never grows past its first size.
struct List<T> {
    items: Buffer<T>,
    len: usize,
}

impl<T: Copy + Default> List<T> {
    fn new(capacity: usize) -> Option<Self> {
        Buffer::new(capacity).map(|items| Self { items, len: 0 })
    }

    fn items(&self) -> &[T] {
        self.items.get(..self.len).unwrap_or_default()
    }

    fn items_mut(&mut self) -> &mut [T] {
        self.items.get_mut(..self.len).unwrap_or_default()
    }

    /// Adds all of `more`, or nothing.
    fn extend(&mut self, more: &[T]) -> Option<()> {
        let room = self.items.get_mut(self.len..)?.get_mut(..more.len())?;
        room.copy_from_slice(more);
        self.len += more.len();
        Some(())
    }
}

/// Bytes of a device, or of the file whose path is at an offset.
#[derive(Clone, Copy, Default)]
struct Entry {
    start: u64,
    end: u64,
    owner: u32,
}

impl Entry {
    fn new(owner: u32, bytes: Range<u64>) -> Option<Self> {
        let (start, end) = (
            bytes.start,
            bytes.end.min(bytes.start.checked_add(MAX_RANGE.into())?),
        );
        (start < end).then_some(Self { start, end, owner })
    }

    fn holds(&self, other: &Self) -> bool {
        self.owner == other.owner && self.start <= other.start && other.end <= self.end
    }

    /// Takes `other` in, if no more than `gap` lies between them, and the result is not too long.
    fn absorb(&mut self, other: &Self, gap: u64, most: u64) -> bool {
        let (start, end) = (self.start.min(other.start), self.end.max(other.end));
        let between = (self.start.max(other.start)).saturating_sub(self.end.min(other.end));
        let fits = self.owner == other.owner && between <= gap && end - start <= most;
        if fits {
            (self.start, self.end) = (start, end);
        }
        fits
    }

    fn bytes(&self) -> impl Iterator<Item = u8> {
        let words = [(self.end - self.start) as u32, self.owner].map(u32::to_le_bytes);
        let start = self.start.to_le_bytes();
        start.into_iter().chain(words.into_iter().flatten())
    }
}

/// What has been used so far.
pub struct Recording {
    stored: List<Entry>,
    pieces: List<Entry>,
    /// The id of each file that has been opened, and where its path is.
    files: List<(u64, u32)>,
    paths: List<u8>,
    /// The path of the first file that was run.
    program: Option<u32>,
}

impl Recording {
    /// An empty one, or `None` if memory is short.
    pub fn new() -> Option<Self> {
        Some(Self {
            stored: List::new(MAX_STORED)?,
            pieces: List::new(MAX_PIECES)?,
            files: List::new(MAX_FILES)?,
            paths: List::new(MAX_PATHS)?,
            program: None,
        })
    }

    fn path_of(&self, id: u64) -> Option<u32> {
        let mut files = self.files.items().iter().rev();
        files.find(|file| file.0 == id).map(|file| file.1)
    }

    /// Notes that the file `id` has been opened at `path`, perhaps to be run.
    pub fn opened(&mut self, id: u64, path: &[u8], is_program: bool) {
        let path = self.path_of(id).or_else(|| {
            let at = self.paths.len as u32;
            let is_valid = path.starts_with(b"/") && path.len() <= MAX_PATH && !path.contains(&0);
            (is_valid && self.paths.len + path.len() < MAX_PATHS).then_some(())?;
            self.files.extend(&[(id, at)])?;
            self.paths.extend(path)?;
            self.paths.extend(&[0]).map(|()| at)
        });
        self.program = self.program.or(path.filter(|_| is_program));
    }

    /// Notes that `bytes` of the file `id` are being read. One that has not been opened is left out.
    pub fn read(&mut self, id: u64, bytes: Range<u64>) {
        let Some(new) = self.path_of(id).and_then(|path| Entry::new(path, bytes)) else {
            return;
        };
        // Joining an earlier piece would move this one up in the order.
        let last = self.pieces.items_mut().last_mut();
        if !last.is_some_and(|last| last.absorb(&new, 0, MAX_RANGE.into())) {
            self.pieces.extend(&[new]);
        }
    }

    /// Notes that `len` stored bytes from `at` have been used.
    pub fn used(&mut self, at: Location, len: u64) {
        let bytes = at.offset..at.offset.saturating_add(len);
        let Some(new) = Entry::new(at.device.into(), bytes) else {
            return;
        };
        let known = self.stored.items_mut();
        if !known.iter().rev().any(|known| known.holds(&new))
            && !(known.iter_mut().rev()).any(|known| known.absorb(&new, PROFILE_GAP, MAX_REQUEST))
        {
            self.stored.extend(&[new]);
        }
    }

    /// The profile so far, or `None` if memory is short.
    pub fn profile(&self, identity: Identity) -> Option<Buffer<u8>> {
        let (stored, pieces) = (self.stored.items(), self.pieces.items());
        let len = HEADER + (stored.len() + pieces.len()) * ENTRY + self.paths.len;
        let first_file = self.files.items().first().map(|file| file.1);
        let program = self.program.or(first_file).unwrap_or(NO_PROGRAM);
        let words = |words: [u32; 3]| words.into_iter().flat_map(u32::to_le_bytes);

        let mut profile = Buffer::new(len)?;
        let (start, checked) = profile.split_at_mut_checked(CHECKED)?;
        let content = (identity.0.into_iter())
            .chain(words([program, stored.len() as u32, pieces.len() as u32]))
            .chain(stored.iter().chain(pieces).flat_map(Entry::bytes))
            .chain(self.paths.items().iter().copied());
        (checked.iter_mut().zip(content)).for_each(|(to, from)| *to = from);
        let rest = [VERSION, len as u32, adler32(1, checked)].map(u32::to_le_bytes);
        let after = copy_prefix(start, &MAGIC);
        copy_prefix(start.get_mut(after..)?, rest.as_flattened());
        Some(profile)
    }
}
