// SPDX-License-Identifier: GPL-2.0

//! LZMA's range decoder: bits, each decoded with a probability that adapts to it.
//!
//! Everything is inlined into the one loop that uses it, so that the state stays in registers.

/// The chance of a 0, in units of 1/2048.
pub type Probability = u16;

/// Even odds.
pub const EVEN: Probability = 1 << 10;

const PROBABILITY_BITS: u32 = 11;
const ADAPTATION_BITS: u32 = 5;

/// Added to a probability, this makes the step after a 0 the same subtraction as that after a 1.
const TOWARDS_ZERO: u32 = 31u32.wrapping_sub(1 << PROBABILITY_BITS);

pub struct RangeDecoder<'a> {
    range: u32,
    code: u32,
    input: &'a [u8],
    /// Goes past the input's end, where the bytes are 0.
    consumed: usize,
}

impl<'a> RangeDecoder<'a> {
    /// Starts on a stream's bytes after the first, which carries nothing.
    #[inline(always)]
    pub fn new(input: &'a [u8]) -> Option<Self> {
        Some(Self {
            range: u32::MAX,
            code: u32::from_be_bytes(*input.first_chunk()?),
            input,
            consumed: 4,
        })
    }

    /// Whether the bits so far needed more input than there is.
    #[inline(always)]
    pub fn overran(&self) -> bool {
        self.consumed > self.input.len()
    }

    /// Whether the encoder may have stopped here. By chance, that is true once in 2^24 or less.
    #[inline(always)]
    pub fn may_end(&self) -> bool {
        self.code == 0
    }

    /// Whether the encoder stopped here, at the end of the input.
    #[inline(always)]
    pub fn is_spent(&self) -> bool {
        self.may_end() && self.consumed == self.input.len()
    }

    #[inline(always)]
    fn refill(&mut self) {
        if self.range < 1 << 24 {
            let byte = self.input.get(self.consumed).copied().unwrap_or(0);
            self.consumed = self.consumed.wrapping_add(1);
            self.range <<= 8;
            self.code = (self.code << 8) | u32::from(byte);
        }
    }

    /// A bit that the caller branches on.
    #[inline(always)]
    pub fn choice(&mut self, probability: &mut Probability) -> bool {
        let chance = u32::from(*probability);
        let bound = (self.range >> PROBABILITY_BITS).wrapping_mul(chance);
        if self.code < bound {
            self.range = bound;
            *probability = adapt(chance, TOWARDS_ZERO);
            self.refill();
            false
        } else {
            self.range = self.range.wrapping_sub(bound);
            self.code = self.code.wrapping_sub(bound);
            *probability = adapt(chance, 0);
            self.refill();
            true
        }
    }

    /// A bit of a number. No branch depends on it, since it cannot be predicted.
    #[inline(always)]
    pub fn bit(&mut self, probability: &mut Probability) -> usize {
        let chance = u32::from(*probability);
        let bound = (self.range >> PROBABILITY_BITS).wrapping_mul(chance);
        let (code, is_zero) = self.code.overflowing_sub(bound);
        let range = self.range.wrapping_sub(bound);
        self.range = if is_zero { bound } else { range };
        self.code = if is_zero { self.code } else { code };
        *probability = adapt(chance, if is_zero { TOWARDS_ZERO } else { 0 });
        self.refill();
        usize::from(!is_zero)
    }

    /// A number of `bits` bits, highest first. Each bit's probability depends on those before it.
    #[inline(always)]
    pub fn tree<const N: usize>(&mut self, table: &mut [Probability; N], bits: u32) -> usize {
        let mut node = 1usize;
        while node < 1 << bits {
            node = (node << 1).wrapping_add(self.bit(slot(table, node)));
        }
        node ^ (1 << bits)
    }

    /// Like [`tree`](Self::tree), but lowest bit first, with probabilities from `base` on.
    #[inline(always)]
    pub fn reversed_tree<const N: usize>(
        &mut self,
        table: &mut [Probability; N],
        base: usize,
        bits: u32,
    ) -> u32 {
        let (mut node, mut number) = (1usize, 0);
        for place in 0..bits {
            let bit = self.bit(slot(table, base.wrapping_add(node)));
            node = (node << 1) | bit;
            number |= (bit as u32).wrapping_shl(place);
        }
        number
    }

    /// A number of `bits` bits that all have even odds.
    #[inline(always)]
    pub fn direct(&mut self, bits: u32) -> u32 {
        let mut number = 0;
        for _ in 0..bits {
            self.range >>= 1;
            let (code, is_zero) = self.code.overflowing_sub(self.range);
            self.code = if is_zero { self.code } else { code };
            number = (number << 1) | u32::from(!is_zero);
            self.refill();
        }
        number
    }
}

#[inline(always)]
fn adapt(chance: u32, bias: u32) -> Probability {
    chance.wrapping_sub(chance.wrapping_add(bias) >> ADAPTATION_BITS) as Probability
}

/// An entry of a table whose length is a power of two. A mask is cheaper than a bounds check.
#[inline(always)]
#[allow(clippy::indexing_slicing)] // The masked index is below `N`.
pub fn slot<T, const N: usize>(table: &mut [T; N], index: usize) -> &mut T {
    const { assert!(N.is_power_of_two()) };
    &mut table[index & N.wrapping_sub(1)]
}
