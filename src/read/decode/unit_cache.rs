// SPDX-License-Identifier: GPL-2.0

//! Units that several files use, decoded once into page cache that the kernel can reclaim.
//!
//! A unit's place in the cache is computed from where it is stored, so there is no table. Each folio
//! is tagged with the decoded length and a fingerprint of the unit. A folio with another tag counts
//! as missing, so units that claim the same place only push each other out.

use kernel::sync::{Arc, SpinLock};

use crate::format::{limits, Error, Length, Result, Unit};
use crate::read::counters::{Counter, Counters};
use crate::read::io::{Placement, STACK_TO_FETCH};
use crate::read::plan::DropBehind;
use crate::sys::cache::Cache;
use crate::sys::folio::{Filled, Folio};
use crate::sys::landing::{Landing, Span};
use crate::sys::memory::{memstall_if, without_fs_reclaim};
use crate::sys::page_cache::Found;
use crate::sys::{task, MAX_MAPPING, PAGE};

/// Units of each power-of-two size have a region of `1 << REGION_BITS` bytes. A mapping has room
/// for fifteen.
const REGION_BITS: u32 = MAX_MAPPING.ilog2() - 3;

/// The low bits of a tag hold the decoded length.
const LENGTH_MASK: u64 = 2 * limits::UNIT_DECODED as u64 - 1;

/// The stack that a miss may take on 32-bit ARM.
const STACK_TO_DECODE: usize = STACK_TO_FETCH + 768;

const PAST_THE_END: Error = Error::Corrupt("offset past the end of a shared block");

struct Key {
    position: u64,
    fingerprint: u64,
}

impl Key {
    #[inline]
    fn of(unit: &Unit) -> Self {
        let pages = u64::from(unit.decoded.capacity())
            .div_ceil(PAGE)
            .next_power_of_two();
        let stored_at = unit.start.offset ^ (u64::from(unit.start.device).reverse_bits() >> 30);
        // A small region has few slots, so the offset's high bits count too.
        let slot_bits = REGION_BITS - (pages * PAGE).ilog2();
        let slot =
            (stored_at ^ (stored_at >> slot_bits)).wrapping_mul(pages * PAGE) % (1 << REGION_BITS);
        let (kind, len) = match unit.decoded {
            Length::Exactly(len) => (0, len),
            Length::AtMost(len) => (1, len),
            Length::Prefix(len) => (2, len),
        };
        let words = [
            unit.start.offset,
            (u64::from(unit.stored_len) << 32) | u64::from(len),
            (u64::from(unit.framing_parameter) << 32) | (u64::from(unit.start.device) << 2) | kind,
        ];
        let hash = words.iter().fold(0, |hash: u64, word| {
            (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        Self {
            position: (u64::from(pages.ilog2()) << REGION_BITS) | slot,
            fingerprint: hash & !LENGTH_MASK,
        }
    }

    /// The decoded length, if `folio` holds this unit.
    #[inline]
    fn length_in(&self, folio: &Filled) -> Option<u32> {
        let len = folio.tag() & LENGTH_MASK;
        (len != 0 && folio.tag() - len == self.fingerprint).then_some(len as u32)
    }

    #[inline]
    fn slice(&self, folio: Filled, offset: u32, len: u32) -> Result<(Filled, u32)> {
        let range = self.position + u64::from(offset)..self.position + u64::from(len);
        Ok((folio.narrow(range).ok_or(PAST_THE_END)?, len))
    }
}

pub(super) struct UnitCache {
    cache: Cache,
    /// Set if a unit is to go once files have all of it.
    used: Option<Arc<SpinLock<DropBehind>>>,
    counters: Arc<Counters>,
}

impl UnitCache {
    pub(super) fn new(placement: &Placement, counters: Arc<Counters>) -> Result<Self> {
        Ok(Self {
            cache: placement.cache(b"units")?,
            used: placement.drop_behind()?,
            counters,
        })
    }

    /// Notes that `len` bytes of a unit have been copied into a file's folios.
    #[inline]
    pub(super) fn copied_out(&self, unit: &Unit, len: u64) {
        let Some(used) = &self.used else {
            return;
        };
        let (key, mapping) = (Key::of(unit), self.cache.mapping());
        let first = mapping.filled(key.position);
        let Some(total) = first.and_then(|folio| key.length_in(&folio)) else {
            return;
        };
        let place = key.position..key.position + u64::from(unit.decoded.capacity());
        let done = used.lock().consume(place, total.into(), len);
        if let Some(place) = done {
            mapping.discard(place);
        }
    }

    /// Whether the unit seems to be here, or on its way.
    pub(super) fn holds(&self, unit: &Unit) -> bool {
        self.cache.mapping().contains(Key::of(unit).position)
    }

    /// See [`Source::decoded`](crate::format::Source::decoded). On a miss, `decode` gets room for
    /// the whole unit, and returns its length.
    pub(super) fn get(
        &self,
        unit: &Unit,
        offset: u32,
        decode: impl FnOnce(&mut Span) -> Result<usize>,
    ) -> Result<(Filled, u32)> {
        unit.check_limits()?;
        if offset >= unit.decoded.capacity() {
            return Err(PAST_THE_END);
        }
        let key = Key::of(unit);
        match self.find(&key, offset) {
            Some(hit) => hit,
            None => {
                task::require_stack(STACK_TO_DECODE)?;
                without_fs_reclaim(|| self.fill(unit, &key, offset, decode))
            }
        }
    }

    #[inline]
    fn find(&self, key: &Key, offset: u32) -> Option<Result<(Filled, u32)>> {
        let folio = self
            .cache
            .mapping()
            .filled(key.position + u64::from(offset))?;
        let len = key.length_in(&folio)?;
        self.counters.add(Counter::Hits, 1);
        Some(key.slice(folio, offset, len))
    }

    /// Decodes the unit. The lock of its first folio makes the others who want it wait. A failure
    /// leaves the folios unfilled, so the next reader tries again.
    #[cold]
    fn fill(
        &self,
        unit: &Unit,
        key: &Key,
        offset: u32,
        decode: impl FnOnce(&mut Span) -> Result<usize>,
    ) -> Result<(Filled, u32)> {
        let mapping = self.cache.mapping();
        let capacity = u64::from(unit.decoded.capacity());
        let end = key.position + capacity.next_multiple_of(PAGE);
        let first = match mapping.lock(key.position, end - key.position)? {
            Found::Unfilled(first) => first,
            Found::Filled(_) => match self.find(key, offset) {
                Some(hit) => return hit,
                // Reclaim has taken a part of the unit.
                None => mapping.replace(key.position, end - key.position)?,
            },
        };

        // This reference is what makes the read progress, however hard reclaim presses.
        let mut wanted: Option<Folio> = None;
        let mut landing = Landing::new(key.position);
        let mut next = Some(first);
        while let Some(folio) = next.take() {
            if folio.range().contains(&(key.position + u64::from(offset))) {
                wanted = Some(folio.reference());
            }
            landing.push(folio)?;
            if landing.end() < end {
                next = Some(mapping.replace(landing.end(), end - landing.end())?);
            }
        }

        let mut span = landing.into_span()?;
        let len = memstall_if(span.is_refault(), || decode(&mut span))? as u64;
        span.zero_from(key.position + len);
        span.finish_tagged(key.fingerprint | len);

        key.slice(
            wanted.and_then(Folio::filled).ok_or(PAST_THE_END)?,
            offset,
            len as u32,
        )
    }
}
