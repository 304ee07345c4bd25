// SPDX-License-Identifier: GPL-2.0

//! Names of one directory that the target may take for the same, as FAT and ext4's `casefold` do
//! those that differ only in case. The second would replace the first, or be merged with it.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::os::fd::OwnedFd;

use rustix::fs::{self as sys, AtFlags, Mode, OFlags};
use unicode_normalization::UnicodeNormalization;

use crate::unfinished::partial_name;

/// How many earlier names of the same fold one is compared with.
const MAX_TWINS: usize = 16;

/// The names of a directory so far. Most are kept only as hashes, with a key that the image cannot
/// know.
#[derive(Default)]
pub struct Names {
    hashes: HashSet<u64>,
    /// Those that are not their own fold, by the hash of that.
    unfolded: HashMap<u64, Vec<Box<[u8]>>>,
}

/// What all spellings of a name come to, on the most forgiving of filesystems.
fn fold(name: &[u8]) -> Vec<u8> {
    let mut fold = match std::str::from_utf8(name) {
        Ok(text) if !text.is_ascii() => {
            let cased = text
                .nfd()
                .flat_map(char::to_uppercase)
                .flat_map(char::to_lowercase);
            String::from_iter(cased.nfd()).into_bytes()
        }
        _ => name.to_ascii_lowercase(),
    };
    // FAT drops these.
    while matches!(fold[..], [_, .., b'.' | b' ']) {
        fold.pop();
    }
    fold
}

impl Names {
    /// Adds a name, and gives the earlier ones that it may clash with; or `None` if it is there.
    pub fn add(&mut self, name: &[u8], hasher: &RandomState) -> Option<Vec<Box<[u8]>>> {
        if !self.hashes.insert(hasher.hash_one(name)) {
            return None;
        }
        let fold = fold(name);
        if fold == name && self.unfolded.is_empty() {
            return Some(Vec::new());
        }
        let key = hasher.hash_one(&fold[..]);
        let mut twins = self.unfolded.get(&key).cloned().unwrap_or_default();
        if fold != name {
            if twins.len() < MAX_TWINS {
                let others = self.unfolded.entry(key).or_default();
                others.reserve_exact(1);
                others.push(name.into());
            }
            twins.extend(self.hashes.contains(&key).then(|| fold.into()));
        }
        Some(twins)
    }
}

/// The first of `twins` that `directory` takes `name` for. That is tried in a directory made for the
/// purpose, which inherits the way that names are compared.
pub fn clash<'a>(directory: &OwnedFd, name: &[u8], twins: &'a [Box<[u8]>]) -> Option<&'a [u8]> {
    // If nothing can be made here, nothing can be lost.
    let own = partial_name();
    sys::mkdirat(directory, &own[..], Mode::RWXU).ok()?;
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let clash = sys::openat(directory, &own[..], flags, Mode::empty())
        .ok()
        .and_then(|trial| {
            twins.iter().find(|twin| {
                let is_made = sys::mkdirat(&trial, &twin[..], Mode::RWXU).is_ok();
                let is_same =
                    is_made && sys::statat(&trial, name, AtFlags::SYMLINK_NOFOLLOW).is_ok();
                let _ = sys::unlinkat(&trial, &twin[..], AtFlags::REMOVEDIR);
                is_same
            })
        });
    let _ = sys::unlinkat(directory, &own[..], AtFlags::REMOVEDIR);
    clash.map(|twin| &twin[..])
}
