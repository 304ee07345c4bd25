// SPDX-License-Identifier: GPL-2.0

//! Damage that keeps every byte in its place.

use fastrand::Rng;

use super::Target;

fn around(bytes: &[u8], at: usize) -> &[u8] {
    &bytes[at.saturating_sub(12)..bytes.len().min(at + 12)]
}

/// A position in `bytes`, which are not empty, that is seldom in padding.
pub fn busy_place(bytes: &[u8], rng: &mut Rng) -> usize {
    let mut at = 0;
    for _ in 0..200 {
        at = rng.usize(..bytes.len());
        let near = around(bytes, at);
        if near[1..] != near[..near.len() - 1] {
            break;
        }
    }
    at
}

/// A busy place that is likely to be metadata, which has zeros where text and streams have few.
pub fn field_place(bytes: &[u8], rng: &mut Rng) -> usize {
    loop {
        let at = busy_place(bytes, rng);
        if around(bytes, at).contains(&0) || rng.u8(..16) == 0 {
            return at;
        }
    }
}

/// Changes what might be one field to a value that tends to break parsers, and says where it is.
pub fn damage(target: Target, bytes: &mut [u8], rng: &mut Rng) -> usize {
    if bytes.is_empty() {
        return 0;
    }
    let width = 1 << rng.u32(..4);
    let place = |rng: &mut Rng| {
        let at = target.place(bytes, rng);
        let at = if rng.bool() { at - at % width } else { at };
        at..bytes.len().min(at + width)
    };
    let field = place(rng);
    let big_endian = rng.u8(..5) == 0;
    let read = |field: &[u8]| {
        let push = |value, &byte| (value << 8) | u64::from(byte);
        match big_endian {
            true => field.iter().fold(0, push),
            false => field.iter().rfold(0, push),
        }
    };
    let old = read(&bytes[field.clone()]);
    let (bit, nudge) = (1u64 << rng.usize(..8 * width), rng.i64(-16..=16));
    let new = match rng.u8(..8) {
        0 | 1 => old ^ bit,
        2 => old.wrapping_add_signed(nudge),
        3 => bit.wrapping_add_signed(nudge / 8),
        4 => (nudge / 4) as u64,
        5 => (bytes.len() as u64).wrapping_add_signed(nudge),
        6 => read(&bytes[place(rng)]),
        _ => rng.u64(..),
    };
    let (start, field) = (field.start, &mut bytes[field]);
    field.copy_from_slice(&new.to_le_bytes()[..field.len()]);
    if big_endian {
        field.reverse();
    }
    start
}
