// SPDX-License-Identifier: GPL-2.0

//! When a miss reads beyond its window.

use std::ops::Range;

use zrofs::codec::Codec;
use zrofs::plan::readahead::{Miss, Miss::Fault, Miss::Read};
use zrofs::plan::{dense, Kind};

use crate::model::{window, Disk, File};
use crate::{GIB, KIB, MIB, PAGES};

/// For a miss near the end of a file of 15 MiB.
fn around(miss: Miss, codec: Codec, cached: u64, memory: u64) -> Option<Range<u64>> {
    let file = File::of_units(120, 128 * KIB, 50_000, 0, codec);
    let window = window(14 * MIB + 256 * KIB..14 * MIB + 384 * KIB, Kind::Sync);
    let [first, rest @ ..] = PAGES.map(|page| {
        let cover = file.plan(&window, page, &Disk::default()).cover;
        dense::around(miss, &cover, cached, || memory)
    });
    assert!(rest.iter().all(|other| *other == first));
    first
}

#[test]
fn reads_widen_only_once_half_of_the_file_is_cached() {
    for codec in [Codec::Lz4, Codec::Xz] {
        assert_eq!(around(Read, codec, 7 * MIB, GIB), None);
        assert_eq!(around(Read, codec, 8 * MIB, GIB), Some(14 * MIB..15 * MIB));
        assert_eq!(around(Read, codec, 8 * MIB, 64 * MIB), None);
    }
}

#[test]
fn faults_keep_their_window() {
    for codec in [Codec::Stored, Codec::Lz4] {
        assert_eq!(around(Fault, codec, 8 * MIB, GIB), None);
    }
}
