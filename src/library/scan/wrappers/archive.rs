// SPDX-License-Identifier: GPL-2.0

//! What zip and tar share: their members are searched one by one, but for the pieces of a sparse
//! image, which Motorola ships as `NAME_sparsechunk.N`.

use std::collections::BTreeMap;

use super::interface::{Bytes, Inner, Searcher};
use super::region::{label, name_in};
use crate::format::Result;
use crate::source::Device;

/// How many pieces are held open in all.
const MAX_PIECES: usize = 128;

/// What reading a member's header counts as, in bytes.
pub const MEMBER_COST: u64 = 1024;

pub struct Members<'a> {
    archive: &'a Device,
    /// By the name of their image, and their number.
    pieces: BTreeMap<String, BTreeMap<u32, Inner>>,
    held: usize,
}

/// A member of an archive of this `kind`.
pub fn member(kind: &str, path: &[u8], offset: u64, bytes: Bytes) -> Inner {
    let path = path.strip_prefix(b"./").unwrap_or(path);
    Inner::new(
        label(&format!("{kind} member"), path),
        name_in(path),
        offset,
        bytes,
    )
}

impl<'a> Members<'a> {
    pub fn new(archive: &'a Device) -> Self {
        Self {
            archive,
            pieces: BTreeMap::new(),
            held: 0,
        }
    }

    pub fn add(&mut self, member: Inner, search: &mut dyn Searcher) -> Result {
        let parts = member
            .name
            .as_ref()
            .and_then(|it| it.rsplit_once("_sparsechunk"));
        let piece = parts.and_then(|(image, number)| {
            Some((
                image.to_owned(),
                number.trim_start_matches('.').parse().ok()?,
            ))
        });
        match piece {
            Some((image, number)) if self.held < MAX_PIECES => {
                self.held += 1;
                self.pieces.entry(image).or_default().insert(number, member);
                Ok(())
            }
            _ => search.enter(member),
        }
    }

    /// Searches the images that come in pieces.
    pub fn finish(self, search: &mut dyn Searcher) -> Result {
        for (name, pieces) in self.pieces {
            let mut pieces = pieces.into_values();
            let Some(mut first) = pieces.next() else {
                continue;
            };
            for piece in pieces {
                first.pieces.push(piece.device(self.archive));
                first.doubts.extend(piece.doubts);
            }
            first.name = Some(name);
            search.enter(first)?;
        }
        Ok(())
    }
}
