// SPDX-License-Identifier: GPL-2.0

//! Parses a start-up profile, and records what it names again.

use zrofs_image::codec::adler32;
use zrofs_image::format::{Error, Result};
use zrofs_image::plan::profile::{claimed_len, Profile, MAX_PATH, MAX_RANGE};
use zrofs_image::plan::recording::Recording;

/// What is accepted must be within the limits, and each of its starts must claim its length. With
/// the first control byte at 0, a new recording of it must hold all of its stored bytes.
pub fn run(control: u8, bytes: &[u8]) -> Result {
    let profile = Profile::parse(bytes).map_err(|_| Error::Corrupt("profile"))?;
    assert_eq!(claimed_len(&bytes[..16]), Ok(Some(bytes.len())));
    let is_range = |len: u64| (1..=MAX_RANGE.into()).contains(&len);
    let is_path =
        |path: &[u8]| path.starts_with(b"/") && path.len() <= MAX_PATH && !path.contains(&0);
    assert!(profile
        .stored()
        .all(|(at, len)| is_range(len) && at.offset.checked_add(len).is_some()));
    assert!(profile
        .pieces()
        .all(|(path, bytes)| is_path(path) && is_range(bytes.end - bytes.start)));
    assert!(profile.program().is_none_or(is_path));
    // A recording is of bytes that were read, and Linux has none from 2^63 on.
    let mut starts = (profile.stored().map(|(at, _)| at.offset))
        .chain(profile.pieces().map(|(_, bytes)| bytes.start));
    if control == 0 && starts.all(|start| i64::try_from(start).is_ok()) {
        record_again(&profile);
    }
    Ok(())
}

fn record_again(profile: &Profile<&[u8]>) {
    let mut recording = Recording::new().unwrap();
    profile
        .stored()
        .for_each(|(at, len)| recording.used(at, len));
    for (id, (path, bytes)) in (0..).zip(profile.pieces()) {
        recording.opened(id, path, false);
        recording.read(id, bytes);
    }
    let bytes = recording.profile(profile.identity()).unwrap();
    let again = Profile::parse(&bytes[..]).unwrap();
    assert!(again
        .pieces()
        .zip(profile.pieces())
        .all(|(new, old)| new == old));
    for (at, len) in profile.stored().take(100) {
        assert!(again.stored().any(|(start, room)| {
            start.device == at.device
                && start.offset <= at.offset
                && at.offset + len <= start.offset + room
        }));
    }
}

/// Makes the length and the checksum right.
pub fn repair(bytes: &mut [u8]) {
    let len = bytes.len() as u32;
    if let Some((start, rest)) = bytes.split_at_mut_checked(20) {
        start[12..16].copy_from_slice(&len.to_le_bytes());
        start[16..].copy_from_slice(&adler32(1, rest).to_le_bytes());
    }
}
