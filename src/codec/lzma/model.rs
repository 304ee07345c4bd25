// SPDX-License-Identifier: GPL-2.0

//! LZMA's probabilities, and the fields of a packet that each part of them decodes.

use super::range::{slot, Probability, RangeDecoder};

/// The probabilities for everything but literals.
pub type Model = [Probability; MODEL_LEN];
pub const MODEL_LEN: usize = 2048;

/// The probabilities of one literal context, and some of the next to make a power of two.
pub type LiteralModel = [Probability; 0x400];
pub const LITERAL_LEN: usize = 0x300;

/// By state and position: whether the packet is a copy rather than a literal.
pub const IS_COPY: usize = 0;
/// By state and position: whether a copy from the last distance is longer than a byte.
pub const IS_LONG: usize = 192;
/// By state: whether a copy uses a recent distance.
pub const IS_RECENT: usize = 384;
/// By state: whether that is older than the last, the second last, the third last.
pub const IS_OLDER: [usize; 3] = [400, 416, 432];
/// The lengths of copies from a new distance.
pub const NEW_LENGTHS: usize = 1024;
/// The lengths of copies from a recent distance.
pub const RECENT_LENGTHS: usize = 1536;

const ALIGN: usize = 448;
const NEAR_DISTANCES: usize = 512;
const DISTANCE_SLOTS: usize = 768;

/// The shortest copy.
pub const MIN_LENGTH: usize = 2;

/// The `N` probabilities from `start`, which is rounded down to a multiple of `N`.
#[inline(always)]
fn part<const N: usize>(model: &mut Model, start: usize) -> Option<&mut [Probability; N]> {
    model
        .get_mut(start & MODEL_LEN.wrapping_sub(N)..)?
        .first_chunk_mut()
}

/// A literal that follows a copy. Until they differ, the byte that the copy would have given next
/// selects the probabilities too.
#[inline(always)]
pub fn literal_after_copy(coder: &mut RangeDecoder<'_>, model: &mut LiteralModel, guess: u8) -> u8 {
    let (mut node, mut guess, mut agreeing) = (1usize, usize::from(guess), 0x100);
    while node < 0x100 {
        guess <<= 1;
        let guessed = guess & agreeing;
        let bit = coder.bit(slot(
            model,
            agreeing.wrapping_add(guessed).wrapping_add(node),
        ));
        node = (node << 1).wrapping_add(bit);
        agreeing &= guessed ^ bit.wrapping_sub(1);
    }
    node as u8
}

/// A copy's length, less [`MIN_LENGTH`].
///
/// The 512 probabilities at `base` are two trees of 8 for each of 16 positions, then a tree of 256.
/// No tree uses its first entry, so the first two trees' hold the choice between the three sizes.
#[inline(always)]
pub fn length(
    coder: &mut RangeDecoder<'_>,
    model: &mut Model,
    base: usize,
    position: usize,
) -> Option<usize> {
    let mut shortest = 0;
    if coder.choice(slot(model, base)) {
        if coder.choice(slot(model, base | 8)) {
            return Some(
                coder
                    .tree(part::<256>(model, base | 256)?, 8)
                    .wrapping_add(16),
            );
        }
        shortest = 8;
    }
    Some(shortest | coder.tree(part::<8>(model, base | (position << 4) | shortest)?, 3))
}

/// A new distance, less one, for a copy of this [`length`].
#[inline(always)]
pub fn distance(coder: &mut RangeDecoder<'_>, model: &mut Model, length: usize) -> Option<u32> {
    let class = coder.tree(part::<64>(model, DISTANCE_SLOTS | (length.min(3) << 6))?, 6) as u32;
    if class < 4 {
        return Some(class);
    }
    let bits = (class >> 1).wrapping_sub(1);
    let top = (2 | (class & 1)).wrapping_shl(bits);
    if class < 14 {
        let near = part::<256>(model, NEAR_DISTANCES)?;
        return Some(top | coder.reversed_tree(near, top as usize, bits));
    }
    let middle = coder.direct(bits.wrapping_sub(4)) << 4;
    Some(top | middle | coder.reversed_tree(part::<16>(model, ALIGN)?, 0, 4))
}
