// SPDX-License-Identifier: GPL-2.0

//! The search for the magic numbers of all formats and wrappers at once.

use std::sync::LazyLock;

use aho_corasick::{packed, AhoCorasick};

use super::wrappers::{Sign, Wrapper, WRAPPERS};
use crate::format::{Signature, Volume};

/// Something that a magic number may belong to.
#[derive(Clone, Copy)]
pub enum Owner {
    Format(&'static str, &'static Signature),
    Wrapper(&'static Wrapper),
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
        if let Sign::Anywhere { mark, .. } = wrapper.sign {
            add(
                *mark.first_chunk().expect("a mark has four bytes or more"),
                Owner::Wrapper(wrapper),
            );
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
