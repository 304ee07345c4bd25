// SPDX-License-Identifier: GPL-2.0

//! Patterns of misses in the cache of stored bytes, replayed.

use std::collections::HashSet;

use fastrand::Rng;
use zrofs::plan::{Locality, ReadAround};

use crate::{len, GIB, KIB, MIB, PAGES};

/// The cache of one device.
#[derive(Default)]
struct Cache {
    policy: ReadAround,
    pages: HashSet<u64>,
    requests: u64,
    longest: u64,
}

impl Cache {
    /// Reads the pages with these numbers, and returns how many were fetched.
    fn read(&mut self, numbers: impl Iterator<Item = u64>, locality: Locality, page: u64) -> u64 {
        let before = self.pages.len();
        for position in numbers.map(|number| number * page) {
            if !self.pages.contains(&position) {
                let wanted = self.policy.widen(position..position + page, locality, page);
                assert!(wanted.contains(&position));
                assert!(wanted.start % page == 0 && wanted.end % page == 0);
                self.requests += 1;
                self.longest = self.longest.max(len(&wanted));
                self.pages.extend(wanted.step_by(page as usize));
            }
        }
        (self.pages.len() - before) as u64
    }
}

fn scattered(count: usize, page: u64) -> impl Iterator<Item = u64> {
    let mut rng = Rng::with_seed(1);
    std::iter::repeat_with(move || rng.u64(GIB..1024 * GIB) / page).take(count)
}

#[test]
fn interleaved_streams_are_each_read_ahead() {
    for page in PAGES {
        let mut cache = Cache::default();
        let pages = (0..16 * MIB / page).flat_map(|at| [0, 1, 2].map(|n| n * GIB / page + at));
        let fetched = cache.read(pages, Locality::Low, page) * page;
        assert!(fetched <= 3 * (16 * MIB + 256 * KIB));
        assert!(cache.requests <= 3 * (16 * MIB / (256 * KIB) + 8));
        assert_eq!(cache.longest, 256 * KIB);
    }
}

#[test]
fn scattered_misses_fetch_only_themselves() {
    for page in PAGES {
        for locality in [Locality::Low, Locality::High] {
            let fetched = Cache::default().read(scattered(1000, page), locality, page);
            assert_eq!(fetched, 1000);
        }
    }
}

#[test]
fn a_record_over_two_pages_is_no_stream() {
    for page in PAGES {
        let pages = scattered(500, page).flat_map(|first| [first, first + 1]);
        assert_eq!(Cache::default().read(pages, Locality::Low, page), 1000);
    }
}

#[test]
fn shuffled_small_files_are_read_around_until_they_stop() {
    for page in PAGES {
        let mut pages: Vec<u64> = (0..4 * MIB / page).collect();
        Rng::with_seed(2).shuffle(&mut pages);
        let mut cache = Cache::default();
        cache.read(pages.iter().copied(), Locality::High, page);
        assert!(cache.requests <= 2 * 4 * MIB / (64 * KIB));

        let fetched = cache.read(scattered(1000, page), Locality::High, page);
        assert!((fetched - 1000) * page <= 8 * 64 * KIB);
    }
}

#[test]
fn shuffled_pages_of_a_large_file_are_not() {
    let mut pages: Vec<u64> = (0..1024).collect();
    Rng::with_seed(2).shuffle(&mut pages);
    let some = pages.into_iter().take(128);
    assert!(Cache::default().read(some, Locality::Low, 4 * KIB) <= 132);
}
