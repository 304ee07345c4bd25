// SPDX-License-Identifier: GPL-2.0

//! Damage that keeps every byte in its place.

use fastrand::Rng;

/// A position in `bytes`, which are not empty, that is seldom in padding.
pub fn busy_place(bytes: &[u8], rng: &mut Rng) -> usize {
    let mut at = 0;
    for _ in 0..200 {
        at = rng.usize(..bytes.len());
        let near = &bytes[at.saturating_sub(12)..bytes.len().min(at + 12)];
        if near.iter().any(|&byte| byte != near[0]) {
            break;
        }
    }
    at
}

/// Changes what might be one field to a value that tends to break parsers.
pub fn damage(bytes: &mut [u8], rng: &mut Rng) {
    if bytes.is_empty() {
        return;
    }
    let width = 1 << rng.u32(..4);
    let mut place = || {
        let at = busy_place(bytes, rng);
        let at = if rng.bool() { at - at % width } else { at };
        at..bytes.len().min(at + width)
    };
    let (field, other) = (place(), place());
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
        6 => read(&bytes[other]),
        _ => rng.u64(..),
    };
    let field = &mut bytes[field];
    field.copy_from_slice(&new.to_le_bytes()[..field.len()]);
    if big_endian {
        field.reverse();
    }
}
