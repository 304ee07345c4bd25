// SPDX-License-Identifier: GPL-2.0

//! Two small caches in front of the metadata that nearly every request reads.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

/// The lengths before recently used blocks, which saves a cache lookup for each use. A slot holds a
/// header's offset above its two bytes, or 0: no header is at the start of the image.
#[derive(Default)]
pub struct HeaderCache([AtomicU64; 32]);

impl HeaderCache {
    #[inline]
    fn slot(&self, at: u64) -> Option<&AtomicU64> {
        let slot = self
            .0
            .get((at.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 59) as usize);
        slot.filter(|_| at != 0 && at >> 48 == 0)
    }

    #[inline]
    pub fn get(&self, at: u64) -> Option<[u8; 2]> {
        let known = self.slot(at)?.load(Relaxed);
        (known >> 16 == at).then_some((known as u16).to_ne_bytes())
    }

    #[inline]
    pub fn insert(&self, at: u64, header: [u8; 2]) {
        if let Some(slot) = self.slot(at) {
            slot.store((at << 16) | u64::from(u16::from_ne_bytes(header)), Relaxed);
        }
    }
}

/// The first few ids, which are all that most images have. Each is kept inverted, so that 0 means
/// that it has not been read.
#[derive(Default)]
pub struct IdCache([AtomicU32; 8]);

impl IdCache {
    #[inline]
    pub fn get(&self, index: u16) -> Option<u32> {
        let inverted = self.0.get(usize::from(index))?.load(Relaxed);
        (inverted != 0).then_some(!inverted)
    }

    #[inline]
    pub fn insert(&self, index: u16, id: u32) {
        if let Some(slot) = self.0.get(usize::from(index)) {
            slot.store(!id, Relaxed);
        }
    }
}
