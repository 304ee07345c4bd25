// SPDX-License-Identifier: GPL-2.0

//! Reads of an image file and of shared units, replayed against a cache that drops what it is told.

use std::collections::BTreeSet;
use std::ops::Range;

use zrofs::plan::tuning::PARTLY_USED;
use zrofs::plan::DropBehind;

use crate::{KIB, PAGES};

/// How many pages the reads fetch, and how many stay.
fn replay(reads: &[Range<u64>], page: u64) -> (usize, usize) {
    let (mut policy, mut cached, mut fetched) = (DropBehind::default(), BTreeSet::new(), 0);
    for bytes in reads {
        let pages = bytes.start / page..bytes.end.div_ceil(page);
        fetched += pages.filter(|&number| cached.insert(number)).count();
        for dropped in policy.read(bytes.clone(), page).into_iter().flatten() {
            assert!(dropped.start % page == 0 && dropped.end % page == 0);
            cached.retain(|number| !dropped.contains(&(number * page)));
        }
    }
    (fetched, cached.len())
}

/// Units of many sizes with `gap` bytes between them. The last ends on a page.
fn units(gap: u64) -> Vec<Range<u64>> {
    let (mut random, mut end) = (fastrand::Rng::with_seed(1), 0);
    let mut next = |_| {
        let start = end;
        end += random.u64(1..20 * KIB) + gap;
        start..end - gap
    };
    let mut all: Vec<_> = (0..3000).map(&mut next).collect();
    all.push(end..(end + 1).next_multiple_of(64 * KIB));
    all
}

#[test]
fn batches_in_any_order_fetch_each_page_once_and_leave_none() {
    for page in PAGES {
        let mut reads = units(0);
        let pages = (reads.last().unwrap().end / page) as usize;
        for window in reads.chunks_mut(PARTLY_USED / 2) {
            fastrand::Rng::with_seed(page).shuffle(window);
        }
        assert_eq!(replay(&reads, page), (pages, 0));
    }
}

#[test]
fn pages_with_padding_are_bounded() {
    for page in PAGES {
        let reads = units(3);
        let pages = (reads.last().unwrap().end / page) as usize;
        assert_eq!(replay(&reads, page), (pages, PARTLY_USED));
    }
}

#[test]
fn a_unit_goes_with_its_last_file() {
    let mut policy = DropBehind::default();
    assert_eq!(policy.consume(0..4096, 1000, 400), None);
    assert_eq!(policy.consume(4096..8192, 10, 10), Some(4096..8192));
    assert_eq!(policy.consume(0..4096, 1000, 599), None);
    assert_eq!(policy.consume(0..4096, 1000, 1), Some(0..4096));
}
