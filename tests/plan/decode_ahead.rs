// SPDX-License-Identifier: GPL-2.0

//! Small files in shared units, replayed.

use zrofs::codec::Codec;
use zrofs::format::{Data, Flow, Sink, Unit};
use zrofs::plan::{DecodeAhead, Kind};

use crate::model::{unit, window, Disk, File};
use crate::KIB;

const STORED: u64 = 50_000;

fn fragment(number: u64) -> Unit {
    let mut unit = unit((number + 1) * STORED, STORED, 128 * KIB, Codec::Zlib);
    unit.shared = true;
    unit
}

/// Reads a file from each of these fragments. Returns those that are decoded ahead of each.
fn replay(fragments: &[u64]) -> Vec<Vec<u64>> {
    let (policy, mut disk) = (DecodeAhead::default(), Disk::default());
    let read = |&number: &u64| {
        let (mut file, unit) = (File::default(), fragment(number));
        file.push(100, Data::Encoded { unit, skip: 7 });
        let plan = file.plan(&window(0..4 * KIB, Kind::Sync), 4 * KIB, &disk);
        let mut following = |sink: &mut dyn Sink<Unit>| {
            let mut next = number + 1;
            while sink(&fragment(next))? == Flow::Continue {
                next += 1;
            }
            Ok(())
        };
        let mut ahead = Vec::new();
        let decode = |unit: &Unit| {
            ahead.push(unit.start.offset / STORED - 1);
            Ok(())
        };
        let steps = &plan.cover.steps;
        policy
            .observe(steps, &disk, &mut following, decode)
            .unwrap();
        let decoded = ahead.iter().chain([&number]);
        disk.decoded
            .extend(decoded.map(|&it| fragment(it).start.offset));
        ahead
    };
    fragments.iter().map(read).collect()
}

#[test]
fn files_in_order_find_their_units_decoded() {
    let wanted: [&[u64]; 6] = [&[], &[], &[2, 3, 4], &[], &[5], &[6]];
    assert_eq!(replay(&[0, 0, 1, 1, 2, 3]), wanted);
}

#[test]
fn a_duplicate_file_does_not_break_the_order() {
    let wanted: [&[u64]; 5] = [&[], &[2, 3, 4], &[5], &[], &[6]];
    assert_eq!(replay(&[0, 1, 2, 0, 3]), wanted);
}

#[test]
fn shuffled_files_decode_nothing_more() {
    assert!(replay(&[7, 2, 9, 4, 0, 12, 6]).concat().is_empty());
}
