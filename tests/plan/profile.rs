// SPDX-License-Identifier: GPL-2.0

//! Recording profiles, and reading them back.

use zrofs::format::Location;
use zrofs::plan::profile::{claimed_len, Identity, Profile, Refusal, MAX_LEN};
use zrofs::plan::recording::Recording;

use crate::{KIB, MIB};

const IMAGE: Identity = Identity(*b"0123456789abcdef");

/// Version 1, as the manual lays it out. Users keep these, so it must always be read.
const VERSION_1: &[u8] = b"zrofsprf\x01\0\0\0\x6a\0\0\0\x1c\x07\xd6\x680123456789abcdef\
    \x03\0\0\0\x01\0\0\0\x02\0\0\0\
    \0\x10\0\0\x01\0\0\0\0\x02\0\0\x01\0\0\0\
    \0\0\0\0\0\0\0\0\0\x10\0\0\0\0\0\0\
    \0\0\x02\0\0\0\0\0\0\0\x01\0\x03\0\0\0\
    /a\0/bin/b\0";

fn finish(recording: &Recording) -> Profile<Vec<u8>> {
    Profile::parse(recording.profile(IMAGE).unwrap().to_vec()).unwrap()
}

#[test]
fn version_1_is_written_and_read() {
    let at = Location {
        device: 1,
        offset: (1 << 32) + 4 * KIB,
    };
    let mut recording = Recording::new().unwrap();
    recording.opened(7, b"/a", false);
    recording.opened(9, b"/bin/b", true);
    recording.used(at, 512);
    recording.read(7, 0..4 * KIB);
    recording.read(8, 0..4 * KIB);
    recording.read(9, 128 * KIB..192 * KIB);
    assert_eq!(&*recording.profile(IMAGE).unwrap(), VERSION_1);

    let profile = Profile::parse(VERSION_1).unwrap();
    assert_eq!(
        (profile.identity(), profile.program()),
        (IMAGE, Some(&b"/bin/b"[..]))
    );
    assert!(profile.stored().eq([(at, 512)]));
    assert!(profile
        .pieces()
        .eq([(&b"/a"[..], 0..4 * KIB), (b"/bin/b", 128 * KIB..192 * KIB)]));
}

#[test]
fn near_ranges_are_merged_and_keep_their_order() {
    let mut recording = Recording::new().unwrap();
    for (start, len) in [
        (900, 4),
        (0, 4),
        (930, 10),
        (900, 1),
        (100, 200),
        (310, 100),
        (40, 4),
    ] {
        recording.used(Location::main(start * KIB), len * KIB);
    }
    let profile = finish(&recording);
    let ranges = profile
        .stored()
        .map(|(at, len)| (at.offset / KIB, len / KIB));
    assert_eq!(
        ranges.collect::<Vec<_>>(),
        [(900, 40), (0, 4), (100, 200), (310, 100), (40, 4)]
    );
}

#[test]
fn a_start_that_never_ends_gives_a_valid_profile() {
    let mut recording = Recording::new().unwrap();
    for number in 0..10_000 {
        recording.opened(number, format!("/{number:0200}").as_bytes(), false);
        recording.used(Location::main(number * MIB), u64::MAX);
        recording.read(number % 100, number * MIB..u64::MAX);
    }
    let len = recording.profile(IMAGE).unwrap().len();
    assert!((MAX_LEN - 300..=MAX_LEN).contains(&len), "{len}");
    assert_eq!(finish(&recording).program().unwrap().len(), 201);
}

#[test]
fn every_change_and_every_cut_is_refused() {
    for at in 0..VERSION_1.len() {
        let mut changed = VERSION_1.to_vec();
        changed[at] ^= 1;
        assert!(Profile::parse(changed).is_err(), "byte {at}");
        let cut = &VERSION_1[..at];
        assert_eq!(claimed_len(cut), Ok((at >= 16).then_some(VERSION_1.len())));
        assert_eq!(
            Profile::parse(cut).err(),
            Some(Refusal::Damaged("it is cut short"))
        );
    }
}
