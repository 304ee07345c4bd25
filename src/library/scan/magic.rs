// SPDX-License-Identifier: GPL-2.0

//! The search for the magic numbers of all formats and wrappers at once.

use std::sync::LazyLock;

use aho_corasick::{packed, AhoCorasick};

use super::wrappers::{starting, Cost, Sign, Wrapper, HEAD_LEN, WRAPPERS};
use crate::format::{Signature, Volume};

/// Something that a magic number may belong to.
#[derive(Clone, Copy)]
pub enum Owner {
    Format(&'static str, &'static Signature),
    Wrapper(&'static Wrapper),
    /// A stream or an archive that may start this many bytes before.
    Stray(u64),
}

enum Searcher {
    Vector(packed::Searcher),
    /// For a CPU that lacks the instructions.
    Automaton(AhoCorasick),
}

struct Magics {
    searcher: Searcher,
    /// For each of the searcher's patterns. Formats come before wrappers.
    owners: Vec<Vec<Owner>>,
}

static MAGICS: LazyLock<Magics> = LazyLock::new(|| {
    let (mut patterns, mut owners) = (Vec::new(), Vec::new());
    let mut add = |magic: [u8; 4], owner| match patterns.iter().position(|&it| it == magic) {
        Some(index) => Vec::push(&mut owners[index], owner),
        None => {
            patterns.push(magic);
            owners.push(vec![owner]);
        }
    };
    for format in Volume::DECLARATIONS {
        for signature in format.signatures {
            for &magic in signature.magics {
                add(magic, Owner::Format(format.name, signature));
            }
        }
    }
    for wrapper in WRAPPERS {
        let first = |mark: &[u8]| *mark.first_chunk().expect("a mark has four bytes or more");
        match wrapper.sign {
            Sign::Anywhere { marks, .. } => {
                (marks.iter()).for_each(|mark| add(first(mark), Owner::Wrapper(wrapper)));
            }
            Sign::Packed { strays, .. } => {
                (strays.iter()).for_each(|mark| add(first(mark.bytes), Owner::Stray(mark.at)));
            }
            Sign::Start(_) | Sign::Head(_) | Sign::Refused(_) => {}
        }
    }
    let searcher = match packed::Searcher::new(&patterns) {
        Some(searcher) => Searcher::Vector(searcher),
        None => Searcher::Automaton(AhoCorasick::new(&patterns).expect("the patterns are few")),
    };
    Magics { searcher, owners }
});

/// Where the first magic in `bytes` is, and what it may belong to.
pub fn find(bytes: &[u8]) -> Option<(usize, &'static [Owner])> {
    let found = match &MAGICS.searcher {
        Searcher::Vector(searcher) => searcher.find(bytes),
        Searcher::Automaton(searcher) => searcher.find(bytes),
    }?;
    Some((found.start(), &MAGICS.owners[found.pattern().as_usize()]))
}

/// Whether `bytes` hold the magic of any format or wrapper.
pub fn holds_any(bytes: &[u8]) -> bool {
    find(bytes).is_some()
}

/// Whether a file that has `bytes` at `offset` is worth a search, going by those bytes alone.
pub fn is_promising(mut bytes: &[u8], offset: u64) -> bool {
    let is_wrapper = || starting(bytes).is_some_and(|it| it.cost != Cost::Label);
    // After a hole, the start of the file is not at hand.
    if offset < HEAD_LEN as u64 && (offset != 0 || is_wrapper()) {
        return true;
    }
    while let Some((skipped, owners)) = find(bytes) {
        let seen = &bytes[skipped..bytes.len().min(skipped + Signature::LOOKAHEAD)];
        let counts = |owner: &Owner| match owner {
            Owner::Stray(_) => false,
            _ if seen.len() < Signature::LOOKAHEAD => true,
            Owner::Format(_, signature) => (signature.lead)(seen).is_some(),
            Owner::Wrapper(wrapper) => wrapper.is_marked(seen),
        };
        if owners.iter().any(counts) {
            return true;
        }
        bytes = &bytes[skipped + 1..];
    }
    false
}
