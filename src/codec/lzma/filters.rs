// SPDX-License-Identifier: GPL-2.0

//! The filters that may come before LZMA2 in an xz block.
//!
//! A branch filter makes the relative addresses in a machine's code absolute, so that they repeat.
//! Kernels have only some of these filters, and none has IA-64's any more.

use super::{Error, Result};

/// Restores bytes in place. The number is the filter's one parameter.
type Undo = fn(&mut [u8], u32);

/// A filter of a block's chain.
#[derive(Clone, Copy)]
pub(super) struct Filter {
    undo: Undo,
    /// The address of the first byte, or the distance of a delta.
    parameter: u32,
}

impl Filter {
    pub(super) fn new(id: u64, properties: &[u8]) -> Result<Self> {
        const DELTA: u64 = 3;

        let (undo, alignment): (Undo, u32) = match id {
            DELTA => (delta, 1),
            4 => (x86, 1),
            5 => (powerpc, 4),
            6 => (ia64, 16),
            7 => (arm, 4),
            8 => (thumb, 2),
            9 => (sparc, 4),
            10 => (arm64, 4),
            11 => (riscv, 2),
            _ => return Err(Error::Unknown("xz filter", id as u32)),
        };
        let parameter = match (id == DELTA, properties) {
            (true, &[distance]) => Some(u32::from(distance).wrapping_add(1)),
            (false, []) => Some(0),
            (false, &[a, b, c, d]) => Some(u32::from_le_bytes([a, b, c, d])),
            _ => None,
        };
        let parameter = parameter
            .filter(|parameter| parameter.checked_rem(alignment) == Some(0))
            .ok_or(Error::Corrupt("xz filter has invalid properties"))?;
        Ok(Self { undo, parameter })
    }

    /// Restores all the bytes of a block.
    pub(super) fn undo(self, bytes: &mut [u8]) {
        (self.undo)(bytes, self.parameter);
    }
}

/// Gives `visit` each window of `N` bytes and its address. It answers how far on the next starts.
#[inline(always)]
fn sweep<const N: usize>(
    mut bytes: &mut [u8],
    mut address: u32,
    mut visit: impl FnMut(&mut [u8; N], u32) -> u8,
) {
    while let Some(window) = bytes.first_chunk_mut() {
        let step = visit(window, address);
        address = address.wrapping_add(step.into());
        bytes = bytes.get_mut(step.into()..).unwrap_or_default();
    }
}

/// Replaces the bits of `word` under `mask` with those of `field`.
fn with(word: u32, mask: u32, field: u32) -> u32 {
    (word & !mask) | (field & mask)
}

/// Copies the highest of the low `bits` bits into all above it.
fn sign_extended(value: u32, bits: u32) -> u32 {
    let spare = u32::BITS.wrapping_sub(bits);
    (value.wrapping_shl(spare) as i32).wrapping_shr(spare) as u32
}

fn delta(bytes: &mut [u8], distance: u32) {
    for (earlier, at) in (0..bytes.len()).zip(distance as usize..bytes.len()) {
        let base = bytes.get(earlier).copied().unwrap_or(0);
        if let Some(byte) = bytes.get_mut(at) {
            *byte = byte.wrapping_add(base);
        }
    }
}

/// `call` and `jmp`. Instructions are not aligned, so an opcode may be a part of an operand.
fn x86(bytes: &mut [u8], start: u32) {
    let is_near = |top: u8| top == 0 || top == 0xff;
    // Which of the three bytes before were opcodes that were left alone. Bit 0 is the nearest.
    let mut passed = 0u8;
    sweep(
        bytes,
        start,
        |[opcode, operand @ ..]: &mut [u8; 5], address| {
            let is_opcode = *opcode & 0xfe == 0xe8;
            // Where the top byte of such an opcode's operand lies in this one's.
            let overlap = match passed {
                1 => Some(2),
                2 => Some(1),
                4 => Some(0),
                _ => None,
            };
            let looks_near =
                |operand: &[u8; 4], at: usize| operand.get(at).is_some_and(|&b| is_near(b));
            if !is_opcode
                || !looks_near(operand, 3)
                || overlap.map_or(passed != 0, |at| looks_near(operand, at))
            {
                passed = ((passed << 1) | u8::from(is_opcode)) & 7;
                return 1;
            }
            let next = address.wrapping_add(5);
            let mut target = u32::from_le_bytes(*operand).wrapping_sub(next);
            // The encoder must not have changed what the earlier opcode looked like.
            if let Some(at) = overlap.filter(|&at| looks_near(&target.to_le_bytes(), at)) {
                let low_bytes = 0x00ff_ffff_u32 >> (2usize.wrapping_sub(at) << 3);
                target = (target ^ low_bytes).wrapping_sub(next);
            }
            *operand = sign_extended(target, 25).to_le_bytes();
            passed = 0;
            5
        },
    );
}

/// `bl`.
fn powerpc(bytes: &mut [u8], start: u32) {
    sweep(bytes, start, |bytes, address| {
        let word = u32::from_be_bytes(*bytes);
        if word & 0xfc00_0003 == 0x4800_0001 {
            *bytes = with(word, 0x03ff_fffc, word.wrapping_sub(address)).to_be_bytes();
        }
        4
    });
}

/// `br.call`, in those of a bundle's three 41-bit slots that its template gives to branches.
fn ia64(bytes: &mut [u8], start: u32) {
    /// The byte, and the bit from there, at which each slot starts.
    const SLOTS: [(usize, u32); 3] = [(0, 5), (5, 6), (8, 23)];
    const LOW_BITS: u64 = 0xf_ffff;

    sweep(bytes, start, |bundle: &mut [u8; 16], address| {
        let first_branch = match bundle[0] & 0x1e {
            0x16 => 0,
            0x12 => 1,
            0x10 | 0x18 | 0x1c => 2,
            _ => SLOTS.len(),
        };
        for &(byte, bit) in SLOTS.iter().skip(first_branch) {
            let Some(bytes) = bundle.get_mut(byte..).and_then(<[u8]>::first_chunk_mut) else {
                continue;
            };
            let word = u64::from_le_bytes(*bytes);
            let slot = word >> bit;
            if (slot >> 37) & 0xf == 5 && (slot >> 9) & 7 == 0 {
                let old = ((slot >> 13) & LOW_BITS) | (((slot >> 36) & 1) << 20);
                let changed = old ^ old.wrapping_sub((address >> 4).into());
                let changed = ((changed & LOW_BITS) << 13) | (((changed >> 20) & 1) << 36);
                *bytes = (word ^ (changed << bit)).to_le_bytes();
            }
        }
        16
    });
}

/// `bl`.
fn arm(bytes: &mut [u8], start: u32) {
    sweep(bytes, start, |bytes, address| {
        let word = u32::from_le_bytes(*bytes);
        if word >> 24 == 0xeb {
            let target = word.wrapping_sub(address.wrapping_add(8) >> 2);
            *bytes = with(word, 0x00ff_ffff, target).to_le_bytes();
        }
        4
    });
}

/// `bl`, which has 11 bits of its target in each half.
fn thumb(bytes: &mut [u8], start: u32) {
    sweep(bytes, start, |bytes, address| {
        let word = u32::from_le_bytes(*bytes);
        if word & 0xf800_f800 != 0xf800_f000 {
            return 2;
        }
        let target = with(word << 11, 0x7ff, word >> 16).wrapping_sub(address.wrapping_add(4) >> 1);
        *bytes = with(with(word, 0x7ff, target >> 11), 0x7ff << 16, target << 16).to_le_bytes();
        4
    });
}

/// `call`, if its target is within 16 MiB.
fn sparc(bytes: &mut [u8], start: u32) {
    sweep(bytes, start, |bytes, address| {
        let word = u32::from_be_bytes(*bytes);
        if matches!(word >> 22, 0x100 | 0x1ff) {
            let target = sign_extended(word.wrapping_sub(address >> 2), 23);
            *bytes = with(word, 0x3fff_ffff, target).to_be_bytes();
        }
        4
    });
}

/// `bl`, and `adrp` if its page is within 512 MiB.
fn arm64(bytes: &mut [u8], start: u32) {
    sweep(bytes, start, |bytes, address| {
        let mut word = u32::from_le_bytes(*bytes);
        if word >> 26 == 0x25 {
            word = with(word, 0x03ff_ffff, word.wrapping_sub(address >> 2));
        } else if word & 0x9f00_0000 == 0x9000_0000 {
            let page = sign_extended(with(word >> 3, 3, word >> 29), 21);
            if page == sign_extended(page, 18) {
                let page = sign_extended(page.wrapping_sub(address >> 12), 18);
                word = with(with(word, 3 << 29, page << 29), 0x00ff_ffe0, page << 3);
            }
        }
        *bytes = word.to_le_bytes();
        4
    });
}

/// `jal`, and `auipc` with the instruction that uses its register.
fn riscv(bytes: &mut [u8], start: u32) {
    const AUIPC: u32 = 0x17;
    /// `auipc sp`, which stands for a pair. The low 20 bits of the second instruction follow.
    const PAIR: u32 = AUIPC | (2 << 7);
    const UPPER: u32 = 0xffff_f000;

    sweep(bytes, start, |bytes, address| {
        let both = u64::from_le_bytes(*bytes);
        let (first, second) = (both as u32, (both >> 32) as u32);
        let register = (first >> 7) & 0x1f;
        let (first, second, step) = match (first & 0x7f, register) {
            (0x6f, 1 | 5) => {
                // The encoder made the target big-endian.
                let target = with((first & 0xf000) << 5, 0x1_fffe, first.swap_bytes() << 1);
                let offset = target.wrapping_sub(address);
                let high = with(offset << 20, 1 << 31, offset << 11);
                let field = with(with(high, 1 << 20, offset << 9), 0x000f_f000, offset);
                (with(first, UPPER, field), second, 4)
            }
            (AUIPC, 2) if (first >> 12) & 3 == 3 && !matches!(first >> 27, 0 | 2) => {
                let offset = second.swap_bytes().wrapping_sub(address);
                let auipc = with(
                    AUIPC | ((first >> 27) << 7),
                    UPPER,
                    offset.wrapping_add(0x800),
                );
                (auipc, (first >> 12) | (offset << 20), 8)
            }
            (AUIPC, 0 | 2) => return 4,
            // Bytes that only looked like the mark of a pair, and so were made to look like a pair.
            (AUIPC, _) if second & 3 == 3 && (second >> 15) & 0x1f == register => {
                (PAIR | (second << 12), (first & UPPER) | (second >> 20), 8)
            }
            (AUIPC, _) => return 6,
            _ => return 2,
        };
        *bytes = (u64::from(first) | (u64::from(second) << 32)).to_le_bytes();
        step
    });
}
