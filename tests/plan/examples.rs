// SPDX-License-Identifier: GPL-2.0

//! The requests and batches of the usual layouts.

use std::ops::Range;

use zrofs::codec::Codec;
use zrofs::format::{Data, Location, Scatter};
use zrofs::plan::{Action, Dispatch, Kind, Locality, Plan, Route, Target, Window};

use crate::model::{unit, window, Disk, File};
use crate::{KIB, MIB, PAGES};

fn requests(plan: &Plan) -> Vec<(Range<u64>, Target)> {
    let all = plan.requests.iter();
    all.map(|it| (it.bytes.clone(), it.target.clone()))
        .collect()
}

fn actions(plan: &Plan) -> Vec<Action> {
    plan.batches().map(|batch| batch.action).collect()
}

fn squashfs() -> File {
    File::of_units(64, 128 * KIB, 60_000, 96, Codec::Zlib)
}

#[test]
fn adjacent_blocks_share_requests_and_decode_apart() {
    for page in PAGES {
        let window = window(0..MIB, Kind::Async);
        let plan = squashfs().plan(&window, page, &Disk::default());
        let wanted = [
            (96..240_096, Target::Buffer(0..4)),
            (240_096..480_096, Target::Buffer(4..8)),
        ];
        assert_eq!(requests(&plan), wanted);
        let each: Vec<_> = (0..8).map(|step| Action::Run(step..step + 1)).collect();
        assert_eq!(actions(&plan), each);
        assert_eq!(plan.dispatch(&window), Dispatch::Workers);
    }
}

#[test]
fn a_reader_that_helps_is_left_its_cpu() {
    for (kind, wanted) in [
        (Kind::Async, Dispatch::OtherCpus),
        (Kind::Sync, Dispatch::Both),
    ] {
        let window = Window {
            has_helper: true,
            ..window(0..MIB, kind)
        };
        let plan = squashfs().plan(&window, 4 * KIB, &Disk::default());
        assert_eq!(plan.dispatch(&window), wanted);
    }
}

#[test]
fn a_random_read_keeps_its_block_and_decodes_it_itself() {
    for page in PAGES {
        let window = window(192 * KIB..192 * KIB + page, Kind::Demand);
        let plan = squashfs().plan(&window, page, &Disk::default());
        assert_eq!(plan.cover.kept, 128 * KIB..256 * KIB);
        assert_eq!(requests(&plan), [(60_096..120_096, Target::Buffer(0..1))]);
        assert_eq!(plan.dispatch(&window), Dispatch::Reader);
    }
}

#[test]
fn a_random_read_of_lz4_stops_at_its_last_byte() {
    let file = File::of_units(4, 1_000_000, 65_536, 0, Codec::Lz4);
    for page in PAGES {
        let window = window(MIB..MIB + page, Kind::Demand);
        let plan = file.plan(&window, page, &Disk::default());
        assert_eq!(plan.cover.written, 1_000_000 / page * page..MIB + page);
        assert_eq!(plan.cover.kept.start, plan.cover.written.start + page);
        assert_eq!(actions(&plan), [Action::Skip, Action::Run(0..1)]);
        let kept_for_later = Target::Cache(Locality::Low);
        assert_eq!(requests(&plan), [(65_536..131_072, kept_for_later)]);
    }
}

#[test]
fn tiny_blocks_are_batched_and_a_waiting_reader_helps() {
    let file = File::of_units(1024, 4 * KIB, 1500, 76, Codec::Zlib);
    for page in PAGES {
        let window = window(0..128 * KIB, Kind::Sync);
        let plan = file.plan(&window, page, &Disk::default());
        assert_eq!(requests(&plan), [(76..48_076, Target::Buffer(0..32))]);
        assert_eq!(
            actions(&plan),
            [0, 8, 16, 24].map(|n| Action::Run(n..n + 8))
        );
        assert_eq!(plan.dispatch(&window), Dispatch::Both);
    }
}

#[test]
fn what_is_cached_is_not_asked_for() {
    let disk = Disk {
        cached: 0..130_000,
        ..Disk::default()
    };
    let plan = squashfs().plan(&window(0..512 * KIB, Kind::Async), 4 * KIB, &disk);
    assert_eq!(requests(&plan), [(120_096..240_096, Target::Buffer(2..4))]);
}

#[test]
fn a_retry_shares_no_request() {
    let file = File::of_units(64, 1000, 500, 0, Codec::Zlib);
    for page in PAGES {
        let plan = file.plan(&window(0..page, Kind::Retry), page, &Disk::default());
        assert_eq!(requests(&plan), []);
    }
}

#[test]
fn plain_bytes_go_straight_to_their_folios() {
    let mut file = File::default();
    file.push(2 * MIB + 100, Data::Plain(Location::main(4096)));
    for page in PAGES {
        let window = window(0..2 * MIB + page, Kind::Async);
        let plan = file.plan(&window, page, &Disk::default());
        assert_eq!(requests(&plan), []);
        assert_eq!(actions(&plan), vec![Action::Direct(0); 3]);

        let misaligned = Disk {
            origin: 1,
            ..Disk::default()
        };
        let plan = file.plan(&window, page, &misaligned);
        assert_eq!(plan.cover.steps[0].route, Route::Copy);
    }
}

#[test]
fn small_plain_files_share_requests_once_misses_crowd() {
    for (size, reads_around, kind, wanted) in [
        (8 * KIB, true, Kind::Sync, Route::Copy),
        (8 * KIB, false, Kind::Sync, Route::Direct),
        (8 * KIB, true, Kind::Retry, Route::Direct),
        (MIB, true, Kind::Sync, Route::Direct),
    ] {
        let mut file = File::default();
        file.push(size, Data::Plain(Location::main(4096)));
        let disk = Disk {
            reads_around,
            ..Disk::default()
        };
        let plan = file.plan(&window(0..4 * KIB, kind), 4 * KIB, &disk);
        assert_eq!(plan.cover.steps[0].route, wanted);
        let cached = [(4096..8192, Target::Cache(Locality::High))];
        assert_eq!(requests(&plan) == cached, wanted == Route::Copy);
    }
}

#[test]
fn a_scattered_unit_is_read_in_as_few_requests_as_it_has_runs() {
    let mut unit = unit(0, 15_000, 32 * KIB, Codec::Zlib);
    let mut blocks = [0; 32];
    blocks[..4].copy_from_slice(&[10, 11, 13, 14]);
    let block_size = 4096;
    unit.scatter = Some(Scatter { block_size, blocks });
    let mut file = File::default();
    file.push(32 * KIB, Data::Encoded { unit, skip: 0 });
    let plan = file.plan(&window(0..4096, Kind::Demand), 4096, &Disk::default());
    let cache = Target::Cache(Locality::High);
    let wanted = [(40_960..49_152, cache.clone()), (53_248..60_056, cache)];
    assert_eq!(requests(&plan), wanted);
}

#[test]
fn a_shared_unit_that_one_file_takes_whole_decodes_in_place() {
    let mut file = File::default();
    for (at, len) in [(0, 128 * KIB), (50_000, 128 * KIB), (100_000, 4 * KIB)] {
        let mut unit = unit(at, 50_000, 128 * KIB, Codec::Zstd);
        (unit.shared, unit.divisible) = (true, true);
        file.push(len, Data::Encoded { unit, skip: 0 });
    }
    let disk = Disk {
        decoded: [50_000].into(),
        ..Disk::default()
    };
    let plan = file.plan(&window(0..file.size(), Kind::Async), 4 * KIB, &disk);
    let routes: Vec<_> = plan.cover.steps.iter().map(|step| step.route).collect();
    assert_eq!(routes, [Route::Decode, Route::UnitCache, Route::UnitCache]);
}
