// SPDX-License-Identifier: GPL-2.0

//! Devices of known speeds, and readers who do or do not come back.

use std::collections::BTreeSet;

use zrofs::codec::Codec;
use zrofs::plan::unused::Unused;
use zrofs::plan::{FetchAround, Kind, Locality, Route, Target};

use crate::model::{window, Disk, File};
use crate::{len, GIB, KIB, MIB};

/// Has a device answer twenty misses of a cgroup, each with its regions. Gives the bytes of each.
fn read(around: &FetchAround, cgroup: usize, microseconds: impl Fn(u64) -> u64) -> Vec<u64> {
    let mut sample = None;
    let misses = (0..20).map(|number| number * 16 * MIB..number * 16 * MIB + 4 * KIB);
    let answer = |miss| {
        around.note_request(sample, || cgroup);
        let bytes = len(&around.regions(&miss, 1, || 8 * GIB).unwrap_or(miss));
        around.saved_a_wait();
        sample = Some((bytes, microseconds(bytes) as u32));
        bytes
    };
    misses.map(answer).collect()
}

/// The width after those, on a device of that latency and rate.
fn settle(around: &FetchAround, latency: u64, megabytes_per_second: u64) -> u64 {
    read(around, 0, |bytes| latency + bytes / megabytes_per_second);
    around.width()
}

#[test]
fn a_throttled_cgroup_gets_no_wide_regions() {
    let around = FetchAround::new(None);
    for _ in 0..2 {
        assert_eq!(settle(&around, 10_000, 250), MIB);
        let reads = read(&around, 1, |bytes| 10_000 + bytes * 25);
        assert_eq!(
            reads
                .iter()
                .filter(|&&bytes| bytes > 4 * KIB)
                .collect::<Vec<_>>(),
            [&(32 * KIB)]
        );
    }
}

#[test]
fn width_is_what_the_device_sends_in_its_latency() {
    for (device, microseconds, megabytes_per_second, wanted) in [
        ("SSD", 100, 3000, 0),
        ("cloud disk", 1000, 250, 256 * KIB),
        ("slower cloud disk", 2000, 250, 512 * KIB),
        ("spinning disk", 10_000, 100, MIB),
        ("distant server", 100_000, 1000, MIB),
        ("SD card", 1000, 20, 0),
    ] {
        let width = settle(&FetchAround::new(None), microseconds, megabytes_per_second);
        assert_eq!(width, wanted, "{device}");
    }
}

#[test]
fn one_slow_read_is_no_slow_device() {
    let around = FetchAround::new(None);
    for number in 0..100 {
        around.observe(4 * KIB, if number % 4 == 0 { 80 } else { 50_000 });
        assert_eq!(around.width(), 0);
    }
}

#[test]
fn a_device_that_becomes_fast_is_left_alone() {
    let around = FetchAround::new(None);
    assert_eq!(settle(&around, 10_000, 250), MIB);
    assert_eq!(settle(&around, 50, 3000), 0);
    assert_eq!(settle(&around, 10_000, 250), MIB);
}

#[test]
fn a_given_width_stays() {
    assert_eq!(settle(&FetchAround::new(Some(0)), 10_000, 250), 0);
    assert_eq!(settle(&FetchAround::new(Some(64 * KIB)), 10, 250), 64 * KIB);
}

#[test]
fn random_reads_stop_it() {
    let around = FetchAround::new(Some(MIB));
    let is_widened = |_: &u32| around.regions(&(0..4 * KIB), 1, || 8 * GIB).is_some();
    assert!((32..=32 + 100).contains(&(0..1600).filter(is_widened).count()));
    (0..10).for_each(|_| around.saved_a_wait());
    assert_eq!((0..10).filter(is_widened).count(), 10);
}

#[test]
fn regions_are_aligned_and_fit_the_memory() {
    let (around, miss) = (
        FetchAround::new(Some(MIB)),
        2 * MIB - 4 * KIB..2 * MIB + 4 * KIB,
    );
    let narrow = 2 * MIB - 256 * KIB..2 * MIB + 256 * KIB;
    assert_eq!(around.regions(&miss, 1, || GIB), Some(MIB..3 * MIB));
    assert_eq!(around.regions(&miss, 1, || 100 * MIB), Some(narrow));
    assert_eq!(around.regions(&miss, 1, || 63 * MIB), None);
    assert_eq!(around.regions(&miss, 1, || 0), None);
    assert!(around.regions(&miss, 31, || 64 * MIB).is_some());
    assert_eq!(around.regions(&miss, 32, || 64 * MIB), None);
}

#[test]
fn a_wide_miss_goes_through_the_cache_and_later_units_are_found_there() {
    let file = File::of_units(4, 128 * KIB, 64 * KIB, MIB, Codec::Zstd);
    let disk = Disk {
        is_wide: true,
        cached: MIB + 128 * KIB..2 * MIB,
        ..Disk::default()
    };
    let plan = file.plan(&window(0..512 * KIB, Kind::Sync), 4 * KIB, &disk);
    assert!(plan.cover.steps.iter().all(|it| it.route == Route::Decode));
    let requests: Vec<_> = plan
        .requests
        .iter()
        .map(|it| (it.bytes.clone(), it.target.clone()))
        .collect();
    assert_eq!(
        requests,
        [(MIB..MIB + 128 * KIB, Target::Cache(Locality::Low))]
    );
}

#[test]
fn unused_bytes_are_those_of_a_plain_set() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut unused, mut model) = (Unused::new().unwrap(), BTreeSet::new());
    for _ in 0..20_000 {
        let start = rng.u64(..64 * MIB);
        let bytes = start..start + rng.u64(1..MIB);
        let blocks = bytes.start / (4 * KIB)..bytes.end.div_ceil(4 * KIB);
        if rng.bool() {
            unused.add(&bytes);
            model.extend(blocks);
        } else {
            let taken = blocks.filter(|block| model.remove(block)).count() as u64;
            assert_eq!(unused.take(&bytes), taken * 4 * KIB);
        }
    }
}

#[test]
fn a_full_set_of_unused_bytes_starts_again() {
    let mut unused = Unused::new().unwrap();
    (0..1025).for_each(|number| unused.add(&(number * GIB..number * GIB + 1)));
    assert_eq!(unused.take(&(0..1)), 0);
    assert_eq!(unused.take(&(1024 * GIB..1024 * GIB + 1)), 4 * KIB);
}
