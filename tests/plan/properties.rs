// SPDX-License-Identifier: GPL-2.0

//! What holds for every plan, on seeded layouts. A failure names its seed and page size.

use std::collections::HashSet;
use std::ops::Range;
use std::panic::{catch_unwind, AssertUnwindSafe};

use fastrand::Rng;
use zrofs::codec::Codec;
use zrofs::format::{limits, Data, Error, Extent, Length, Location, Scatter};
use zrofs::plan::tuning::{MAX_AMPLIFICATION, MAX_DIRECT_REQUEST, MAX_REQUEST, PACKED_REQUEST};
use zrofs::plan::{Action, Cover, Kind, Plan, Route, Step, Storage, Target, Window};

use crate::model::{contains, unit, window, Disk, File};
use crate::{len, KIB, MIB, PAGES};

const SEEDS: u64 = 2000;
const CODECS: [Codec; 4] = [Codec::Stored, Codec::Lz4, Codec::Zlib, Codec::Zstd];
const KINDS: [Kind; 4] = [Kind::Retry, Kind::Demand, Kind::Sync, Kind::Async];
const UNIT_DECODED: u64 = limits::UNIT_DECODED as u64;

/// From 1 to `most`, with every magnitude as likely as any other.
fn any_size(rng: &mut Rng, most: u64) -> u64 {
    let bits = rng.u32(..=most.ilog2());
    rng.u64(1..=(2 << bits).min(most))
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

/// What the mkfs tools write: blocks of one size or pclusters of any, stored in order, then a tail.
fn ordinary_file(rng: &mut Rng) -> File {
    let (block, codec) = ((4 * KIB) << rng.u32(..10), pick(rng, &CODECS));
    let (is_erofs, plain_share) = (rng.bool(), pick(rng, &[0, 0, 2, 10]));
    let (mut file, mut at) = (File::default(), rng.u64(..1 << 20) << rng.u32(..13));
    for _ in 0..any_size(rng, 400) {
        let len = match is_erofs {
            true => rng.u64(block / 2..4 * block),
            false => block,
        };
        let mut stored = rng.u64(len / 8..len);
        let data = if rng.u32(..30) == 0 {
            stored = 0;
            Data::Hole
        } else if rng.u32(..10) < plain_share {
            stored = len;
            Data::Plain(Location::main(at))
        } else {
            let mut unit = unit(at, stored, len, codec);
            unit.divisible = is_erofs;
            Data::Encoded { unit, skip: 0 }
        };
        file.push(len, data);
        at += stored;
    }
    let (tail, here) = (any_size(rng, block), Location::main(at));
    match rng.u32(..4) {
        0 => file.push(tail, Data::Plain(here)),
        1 => file.push(tail.min(4000), Data::Inline(here)),
        2 => {
            let (mut unit, skip) = (unit(at, block / 2, block, codec), (block - tail) as u32);
            unit.shared = true;
            file.push(tail, Data::Encoded { unit, skip });
        }
        _ => {}
    }
    file
}

/// Anything that `Volume::map` lets through.
fn hostile_file(rng: &mut Rng) -> File {
    let mut file = File::default();
    if rng.u32(..4) == 0 {
        file.push(limits::FILE - (1 << 40) - rng.u64(..MIB), Data::Hole);
    }
    let longest = pick(rng, &[1, 16, 8 * KIB, UNIT_DECODED]);
    let mut next = 0;
    for _ in 0..any_size(rng, 10_000) {
        let len = any_size(rng, longest);
        let places = [next, next, rng.u64(..1 << 30), u64::MAX - rng.u64(..MIB)];
        let at = Location {
            device: pick(rng, &[0, 0, 0, 0, 1, 2, Location::NESTED]),
            offset: pick(rng, &places) & !pick(rng, &[0, 4095]),
        };
        let spare = (UNIT_DECODED - len).min(any_size(rng, UNIT_DECODED)) * rng.u64(..2);
        let mut stored = any_size(rng, limits::UNIT_STORED.into());
        let data = match rng.u32(..8) {
            0 => Data::Hole,
            1 => Data::Inline(at),
            2 | 3 => {
                stored = len;
                Data::Plain(at)
            }
            _ => {
                let mut unit = unit(0, stored, 0, pick(rng, &CODECS));
                let lengths = [Length::Exactly, Length::AtMost, Length::Prefix];
                unit.decoded = pick(rng, &lengths)((len + spare) as u32);
                (unit.start, unit.divisible, unit.shared) = (at, rng.bool(), rng.u32(..4) == 0);
                unit.scatter = (rng.u32(..8) == 0).then(|| Scatter {
                    block_size: KIB as u32 * (1 << rng.u32(..7)),
                    blocks: std::array::from_fn(|_| rng.u32(..40)),
                });
                let skip = (rng.u64(..=spare) * rng.u64(..2)) as u32;
                Data::Encoded { unit, skip }
            }
        };
        file.push(len, data);
        next = at.offset.wrapping_add(stored);
    }
    file
}

fn any_disk(rng: &mut Rng) -> Disk {
    let cached = rng.u64(..64 * MIB);
    Disk {
        sector: pick(rng, &[None, Some(512), Some(512), Some(4096)]),
        origin: pick(rng, &[0, 0, 4096, 1234]),
        cached: cached..cached + any_size(rng, 1 << 32) * rng.u64(..2),
        reads_around: rng.bool(),
        is_wide: rng.u8(..4) == 0,
        ..Disk::default()
    }
}

/// As the page cache makes them: whole pages, of which only the last is past the end of the file.
fn any_window(rng: &mut Rng, file: &File, page: u64) -> Window {
    let extent = &file.0[rng.usize(..file.0.len())];
    let start = rng.u64(extent.offset..extent.end()) / page * page;
    let kind = pick(rng, &KINDS);
    let len = match kind {
        Kind::Retry => page,
        _ => any_size(rng, 16 * MIB),
    };
    let end = (start + len).min(file.size());
    window(start..end.next_multiple_of(page), kind)
}

/// Calls `check` for each seed and page size, and requires that every route came up.
fn for_each_case(check: impl Fn(&mut Rng, u64) -> Plan, routes: &[Route]) {
    for page in PAGES {
        let mut unseen = routes.to_vec();
        for seed in 0..SEEDS {
            let run = AssertUnwindSafe(|| check(&mut Rng::with_seed(seed), page));
            let plan = catch_unwind(run).unwrap_or_else(|_| panic!("seed {seed}, page {page}"));
            unseen.retain(|route| plan.cover.steps.iter().all(|step| step.route != *route));
        }
        assert_eq!(unseen, [], "page {page}");
    }
}

fn check_cover(cover: &Cover, window: &Window) {
    assert!(contains(&cover.kept, &window.bytes) && contains(&cover.written, &cover.kept));
    let edges = [&cover.kept, &cover.written].map(|bytes| [bytes.start, bytes.end]);
    assert!(edges.iter().flatten().all(|edge| edge % cover.page == 0));
    assert!(window.bytes.start - cover.written.start < UNIT_DECODED + cover.page);
    assert!(cover.written.end - window.bytes.end < UNIT_DECODED + cover.page);
    assert!(len(&cover.written) - len(&cover.kept) <= 2 * cover.page);
    assert!(cover.steps.len() as u64 <= cover.page + 1);
}

/// Whether a step's route can give `part` of its extent.
fn is_able(step: &Step, part: &Range<u64>) -> bool {
    match (step.route, &step.extent.data) {
        (Route::Zero, Data::Hole) | (Route::Copy, Data::Plain(_) | Data::Inline(_)) => true,
        (Route::UnitCache, Data::Encoded { unit, .. }) => !unit.is_nested(),
        (Route::Decode, Data::Encoded { unit, skip: 0 }) => {
            part.start == step.extent.offset
                && !unit.is_nested()
                && (unit.divisible || len(part) == unit.decoded.capacity().into())
        }
        _ => false,
    }
}

/// Carries the batches out. Gives each range that is written, and the extent that it is from.
fn writes<'a>(plan: &'a Plan, disk: &Disk) -> Vec<(Range<u64>, Option<&'a Extent>)> {
    let (cover, mut found) = (&plan.cover, Vec::new());
    let mut position = cover.written.start;
    for batch in plan.batches() {
        assert!(batch.bytes.start == position && !batch.bytes.is_empty());
        position = batch.bytes.end;
        match batch.action {
            Action::Skip => {}
            Action::Zero => found.push((batch.bytes, None)),
            Action::Run(steps) => {
                for step in &cover.steps[steps] {
                    let part = step.part(&batch.bytes);
                    assert!(is_able(step, &part), "{step:?} for {part:?}");
                    found.push((part, Some(&step.extent)));
                }
            }
            Action::Nested(number) => {
                let step = &cover.steps[number];
                assert!(step.unit().unwrap().is_nested());
                found.push((batch.bytes, Some(&step.extent)));
            }
            Action::Direct(number) => {
                let step = &cover.steps[number];
                let part = step.part(&batch.bytes);
                let (at, count) = step.stored(&part).unwrap().unwrap();
                let bytes = disk.locate(at, count).unwrap();
                assert!(matches!(step.extent.data, Data::Plain(_)));
                assert!(disk.can_read_into(at.device, &bytes, &batch.bytes));
                assert!(count <= MAX_DIRECT_REQUEST);
                let zeros = part.end..batch.bytes.end;
                found.push((part, Some(&step.extent)));
                found.extend((!zeros.is_empty()).then_some((zeros, None)));
            }
        }
    }
    assert_eq!(position, cover.written.end);
    found
}

/// Checks that no byte is written twice, and none after one that is left out. Returns where the
/// writes end. Given the file, it checks that each byte is the file's.
fn check_writes(plan: &Plan, disk: &Disk, file: Option<&File>) -> u64 {
    let writes = writes(plan, disk);
    let kept = plan.cover.kept.start;
    let mut position = writes.first().map_or(kept, |first| first.0.start);
    assert!(position <= kept);
    for (bytes, extent) in writes {
        assert!(bytes.start == position && !bytes.is_empty());
        position = bytes.end;
        match extent {
            None => assert!(bytes.start >= plan.cover.size),
            Some(extent) => assert!(contains(&(extent.offset..extent.end()), &bytes)),
        }
        if let (Some(file), Some(extent)) = (file, extent) {
            let wanted = &file.from(bytes.start)[0];
            assert_eq!((extent.offset, extent.len), (wanted.offset, wanted.len));
        }
    }
    position
}

/// The device and the bytes of it that a step needs, if they exist and are in one piece.
fn needs(plan: &Plan, step: &Step, disk: &Disk) -> Option<(u16, Range<u64>)> {
    let (at, count) = step.stored(&step.part(&plan.cover.written)).ok()??;
    Some((at.device, disk.locate(at, count)?))
}

fn check_requests(plan: &Plan, disk: &Disk) {
    let steps = &plan.cover.steps;
    let single: HashSet<_> = steps
        .iter()
        .filter_map(|it| needs(plan, it, disk))
        .collect();
    let mut next_step = 0;
    for request in plan.requests.iter() {
        let bytes = &request.bytes;
        assert!(!bytes.is_empty() && bytes.start < disk.size);
        assert!(len(bytes) <= MAX_REQUEST || single.contains(&(request.device, bytes.clone())));
        assert_eq!(request.target == Target::ImageFile, disk.sector.is_none());
        if let Target::Buffer(served) = &request.target {
            assert!(served.start >= next_step);
            next_step = served.end;
            let mut position = bytes.start;
            for step in &steps[served.clone()] {
                let (device, needed) = needs(plan, step, disk).unwrap();
                assert_eq!((device, needed.start), (request.device, position));
                position = needed.end;
            }
            assert_eq!(position, bytes.end);
        }
    }
    // A request for the cache may be rounded at both ends, to pages that others will find there.
    let charged = plan.requests.iter().map(|request| match request.target {
        Target::Cache(_) => len(&request.bytes).saturating_sub(2 * PACKED_REQUEST),
        _ => len(&request.bytes),
    });
    let largest = single.iter().map(|(_, bytes)| len(bytes)).max();
    let allowed = MAX_AMPLIFICATION * plan.cover.locked() + MAX_REQUEST;
    assert!(charged.sum::<u64>() <= allowed + largest.unwrap_or(0).max(64 * KIB));
}

#[test]
fn ordinary_extents() {
    use Route::*;
    let check = |rng: &mut Rng, page| {
        let (file, disk) = (ordinary_file(rng), any_disk(rng));
        let window = any_window(rng, &file, page);
        let plan = file.plan(&window, page, &disk);
        check_cover(&plan.cover, &window);
        assert!(check_writes(&plan, &disk, Some(&file)) >= plan.cover.kept.end);
        check_requests(&plan, &disk);
        plan
    };
    for_each_case(check, &[Zero, Direct, Copy, Decode, UnitCache]);
}

#[test]
fn all_io_of_a_cold_window_starts_at_once() {
    let check = |rng: &mut Rng, page| {
        let (file, disk) = (ordinary_file(rng), Disk::default());
        let window = window(any_window(rng, &file, page).bytes, Kind::Async);
        let plan = file.plan(&window, page, &disk);
        // The last unit may be needed for only a few bytes, and be over the allowance.
        for step in plan.cover.steps.iter().rev().skip(1) {
            if step.route == Route::Decode {
                let (_, needed) = needs(&plan, step, &disk).unwrap();
                let mut requests = plan.requests.iter();
                assert!(requests.any(|request| contains(&request.bytes, &needed)));
            }
        }
        plan
    };
    for_each_case(check, &[Route::Decode]);
}

#[test]
fn hostile_extents() {
    use Route::*;
    let check = |rng: &mut Rng, page| {
        let (file, disk) = (hostile_file(rng), any_disk(rng));
        let window = any_window(rng, &file, page);
        let plan = file.plan(&window, page, &disk);
        check_cover(&plan.cover, &window);
        let end = check_writes(&plan, &disk, Some(&file));
        // Too many extents cut a window short, but never to less than a page.
        let is_cut = plan.cover.steps.len() as u64 >= page;
        assert!(end >= plan.cover.kept.end || (is_cut && end >= window.bytes.start + page));
        check_requests(&plan, &disk);
        plan
    };
    for_each_case(check, &[Zero, Direct, Copy, Decode, UnitCache, Nested]);
}

#[test]
fn image_that_fails_or_changes_while_it_is_mapped() {
    let check = |rng: &mut Rng, page| {
        let (before, disk) = (ordinary_file(rng), any_disk(rng));
        let mut after = File::default();
        after.push(before.size(), Data::Hole);
        let window = any_window(rng, &before, page);
        let (mut file, mut left) = (&before, any_size(rng, 64) - 1);
        let cover = Cover::new(&window, before.size(), page, &mut |at, sink| {
            std::mem::replace(&mut file, &after).map(at, &mut |extent: &Extent| {
                left = left.checked_sub(1).ok_or(Error::Truncated)?;
                sink(extent)
            })
        });
        let plan = Plan::new(cover, window.kind, &disk);
        check_cover(&plan.cover, &window);
        let end = check_writes(&plan, &disk, Some(&before));
        assert_eq!(end < plan.cover.kept.end, plan.cover.failure.is_some());
        check_requests(&plan, &disk);
        plan
    };
    for_each_case(check, &[Route::Decode]);
}
