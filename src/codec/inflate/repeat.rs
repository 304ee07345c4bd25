// SPDX-License-Identifier: GPL-2.0

//! Copying a match: `len` bytes to `at`, from `distance` bytes before. The two may overlap.

use super::rarely;

const WORD: usize = 8;

/// How far past a match [`repeat_with_slack`] may write.
const SLACK: usize = 2 * WORD;

/// The longest output for [`repeat_with_slack`]. In it, a position that has wrapped below 0 is out
/// of bounds, so that one comparison checks both ends.
pub(super) const MAX_OUTPUT: usize = 1 << 31;

/// For each distance below a word: the multiplier that repeats so many bytes across a word, and
/// the most whole periods that a word holds, in bytes.
const PERIODS: [(u64, u32); WORD] = [
    (0, 8),
    (0x0101_0101_0101_0101, 8),
    (0x0001_0001_0001_0001, 8),
    (0x0001_0000_0100_0001, 6),
    (0x0000_0001_0000_0001, 8),
    (0x0000_0100_0000_0001, 5),
    (0x0001_0000_0000_0001, 6),
    (0x0100_0000_0000_0001, 7),
];

/// Copies whole words, with no call. Gives `None`, perhaps after a part, if the match starts
/// before the output or ends too near its end. `distance` is not 0.
#[inline(always)]
pub(super) fn repeat_with_slack(output: &mut [u8], at: u32, len: u32, distance: u32) -> Option<()> {
    if distance < WORD as u32 {
        rarely();
        return repeat_pattern(output, at, len, distance);
    }
    copy_words(output, at, distance)?;
    let mut done = SLACK as u32;
    while done < len {
        rarely();
        copy_words(output, at.wrapping_add(done), distance)?;
        done = done.wrapping_add(SLACK as u32);
    }
    Some(())
}

/// The `N` bytes at `at`. The end of a 32-bit position cannot overflow, which saves a check.
#[inline(always)]
pub(super) fn window<const N: usize>(output: &mut [u8], at: u32) -> Option<&mut [u8; N]> {
    let at = at as usize;
    output.get_mut(at..at.wrapping_add(N))?.try_into().ok()
}

/// Copies `SLACK` bytes, a word at a time, since one word may be the source of the next.
#[inline(always)]
fn copy_words(output: &mut [u8], at: u32, distance: u32) -> Option<()> {
    let from = at.wrapping_sub(distance);
    let mut copy_word = |offset| {
        let word = *window::<WORD>(window::<SLACK>(output, from)?, offset)?;
        *window(window::<SLACK>(output, at)?, offset)? = word;
        Some(())
    };
    copy_word(0)?;
    copy_word(WORD as u32)
}

/// Copies a match whose distance is below a word.
#[inline(always)]
fn repeat_pattern(output: &mut [u8], mut at: u32, len: u32, distance: u32) -> Option<()> {
    let &(multiplier, step) = PERIODS.get(distance as usize)?;
    // The mask drops the stale bytes from `at` on.
    let mask = !u64::MAX.wrapping_shl(distance << 3);
    let period = u64::from_le_bytes(*window(output, at.wrapping_sub(distance))?) & mask;
    let pattern = period.wrapping_mul(multiplier).to_le_bytes();
    let end = at.wrapping_add(len);
    loop {
        *window(output, at)? = pattern;
        at = at.wrapping_add(step);
        if at >= end {
            return Some(());
        }
    }
}

/// Copies byte by byte. Gives `None` if the distance is 0 or the match is not within the output.
#[inline(always)]
pub(super) fn repeat_exactly(
    output: &mut [u8],
    at: usize,
    len: usize,
    distance: usize,
) -> Option<()> {
    let from = at.checked_sub(distance).filter(|&from| from < at)?;
    for offset in 0..len {
        *output.get_mut(at.wrapping_add(offset))? = *output.get(from.wrapping_add(offset))?;
    }
    Some(())
}
