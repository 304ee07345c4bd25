// SPDX-License-Identifier: GPL-2.0

//! Writing into locked folios from several threads.
//!
//! A [`Landing`] collects a run of adjacent folios and becomes one [`Span`]: the sole right to
//! write those bytes. A span splits at any byte, so one folio can draw on many units and one unit
//! on many folios. A folio's read ends when the last span that touches it is gone, and succeeds
//! only if every such span was finished.

use core::marker::PhantomData;
use core::ops::{Deref, DerefMut, Range};
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::account::Reservation;
use super::folio::{view, Unfilled};
use super::memory::{assume_stale, charged_if_possible, patience_for, stale_slice};
use super::small_vec::SmallVec;
use super::{c, tag, PAGE};

/// One folio of a landing.
///
/// # Invariants
///
/// `pending` counts the bytes that spans still cover. While it is not 0, the slot owns the folio: a
/// reference if it is a spare, else what an [`Unfilled`] owns.
struct Slot {
    folio: NonNull<c::folio>,
    address: *mut u8,
    range: Range<u64>,
    spare: bool,
    pending: AtomicU64,
    failed: AtomicBool,
}

// SAFETY: Any thread may unlock a folio, and the bytes are reached only through disjoint spans.
unsafe impl Send for Slot {}
// SAFETY: As above.
unsafe impl Sync for Slot {}

impl Slot {
    fn overlap(&self, range: &Range<u64>) -> Range<u64> {
        self.range.start.max(range.start)..self.range.end.min(range.end)
    }

    fn at(&self, position: u64) -> *mut u8 {
        self.address
            .wrapping_add((position - self.range.start) as usize)
    }

    /// # Safety
    ///
    /// The caller gives up `len` of the pending bytes, and `len` is not 0.
    unsafe fn release(&self, len: u64) {
        if self.pending.fetch_sub(len, Ordering::AcqRel) != len {
            return;
        }
        let folio = self.folio.as_ptr();
        let success = !self.failed.load(Ordering::Relaxed);
        // SAFETY: By the invariant, the folio was ours until now, and only we saw the count end.
        unsafe {
            if self.spare {
                return c::zrofs_folio_put(folio);
            }
            // User space may map the folio at another address, or run what is in it.
            c::zrofs_flush_dcache_folio(folio);
            c::zrofs_folio_end_read(folio, success);
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let pending = *self.pending.get_mut();
        if pending != 0 {
            *self.failed.get_mut() = true;
            // SAFETY: No span was ever made, so all the bytes are ours.
            unsafe { self.release(pending) }
        }
    }
}

/// A run of adjacent folios that wait to be read. Dropping it fails them all.
///
/// # Invariants
///
/// The slots cover `range` in order, without gaps. Each starts and ends on a page boundary.
pub(crate) struct Landing {
    slots: SmallVec<Slot>,
    range: Range<u64>,
    is_refault: bool,
    /// Ends with the last span, which may be a bio's.
    _reservation: Option<Reservation>,
}

impl Landing {
    /// An empty run, at the start of the page that holds `position`.
    pub(crate) fn new(position: u64) -> Self {
        Self::reserved(position, None)
    }

    /// As [`new`](Self::new). It keeps `reservation` for as long as any of its folios is locked.
    pub(crate) fn reserved(position: u64, reservation: Option<Reservation>) -> Self {
        let start = position - position % PAGE;
        Self {
            slots: SmallVec::Empty,
            range: start..start,
            is_refault: false,
            _reservation: reservation,
        }
    }

    /// Where the next folio goes.
    pub(crate) fn end(&self) -> u64 {
        self.range.end
    }

    /// Appends the folio that follows.
    pub(crate) fn push(&mut self, folio: Unfilled) -> Result {
        if folio.range().start != self.range.end {
            return Err(EINVAL);
        }
        self.is_refault |= folio.is_refault();
        let (folio, view) = folio.into_raw();
        self.push_slot(folio, view.address, view.size as u64, false)
    }

    /// Appends a page that is in no mapping, for output that a decoder needs and no file wants.
    pub(crate) fn push_spare(&mut self) -> Result {
        self.range.end.checked_add(PAGE).ok_or(EFBIG)?;
        // SAFETY: The call has no preconditions.
        let allocate = |flags| NonNull::new(unsafe { c::zrofs_folio_alloc(c::GFP_NOFS | flags) });
        let patience = patience_for(self.range.end - self.range.start);
        let folio = charged_if_possible(patience, allocate).ok_or(ENOMEM)?;
        // SAFETY: We hold the only reference.
        self.push_slot(folio, unsafe { view(folio) }.address, PAGE, true)
    }

    fn push_slot(
        &mut self,
        folio: NonNull<c::folio>,
        address: *mut u8,
        len: u64,
        spare: bool,
    ) -> Result {
        let end = self.range.end + len;
        let slot = Slot {
            folio,
            address,
            range: self.range.end..end,
            spare,
            pending: AtomicU64::new(len),
            failed: AtomicBool::new(false),
        };
        self.slots.push(slot)?;
        self.range.end = end;
        Ok(())
    }

    /// The right to write all of the folios.
    pub(crate) fn into_span(self) -> Result<Span> {
        Ok(Span {
            range: self.range.clone(),
            landing: Arc::new(self, GFP_KERNEL)?,
        })
    }

    /// The slots that hold any of `range`, which lies within the landing.
    fn slots(&self, range: &Range<u64>) -> &[Slot] {
        if range.is_empty() {
            return &[];
        }
        if let SmallVec::One(slot) = &self.slots {
            return slice::from_ref(slot);
        }
        let first = self.slots.partition_point(|s| s.range.end <= range.start);
        let end = self.slots.partition_point(|s| s.range.start < range.end);
        self.slots.get(first..end).unwrap_or_default()
    }
}

/// The sole right to write a range of a [`Landing`]. Dropping it unfinished fails its folios.
///
/// # Invariants
///
/// `range` lies within the landing, overlaps no other span, and is counted in the slots' `pending`.
pub(crate) struct Span {
    landing: Arc<Landing>,
    range: Range<u64>,
}

impl Span {
    /// The bytes of the mapping that the span covers.
    pub(crate) fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// Whether any folio of the landing is being read again because memory was short.
    pub(crate) fn is_refault(&self) -> bool {
        self.landing.is_refault
    }

    /// Splits off the bytes before `position`.
    pub(crate) fn take_until(&mut self, position: u64) -> Self {
        let middle = position.max(self.range.start).min(self.range.end);
        // INVARIANT: The two halves share the old range.
        let range = self.range.start..middle;
        self.range.start = middle;
        Self {
            landing: self.landing.clone(),
            range,
        }
    }

    /// The address and length of each physically contiguous piece.
    pub(super) fn pieces(&self) -> impl ExactSizeIterator<Item = (*mut u8, usize)> + '_ {
        self.landing.slots(&self.range).iter().map(|slot| {
            let piece = slot.overlap(&self.range);
            (slot.at(piece.start), (piece.end - piece.start) as usize)
        })
    }

    /// Whether the span may be left for an interrupt to end. Freeing `vmalloc` memory can sleep.
    pub(super) fn ends_without_sleeping(&self) -> bool {
        match &self.landing.slots {
            // SAFETY: Any address may be tested.
            SmallVec::Many(slots) => !unsafe { c::is_vmalloc_addr(slots.as_ptr().cast()) },
            _ => true,
        }
    }

    /// Calls `fill` with the position and the bytes of each physically contiguous piece.
    pub(crate) fn fill_pieces<E>(
        &mut self,
        mut fill: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut position = self.range.start;
        for (start, len) in self.pieces() {
            // SAFETY: By the invariant, these bytes are ours while the span is borrowed.
            fill(position, unsafe { stale_slice(start, len) })?;
            position += len as u64;
        }
        Ok(())
    }

    /// Writes zeros from `position` to the span's end.
    pub(crate) fn zero_from(&mut self, position: u64) {
        let range = position.max(self.range.start)..self.range.end;
        for slot in self.landing.slots(&range).iter().filter(|slot| !slot.spare) {
            let piece = slot.overlap(&range);
            // SAFETY: By the invariant, these bytes of the folio are ours.
            unsafe {
                slot.at(piece.start)
                    .write_bytes(0, (piece.end - piece.start) as usize)
            }
        }
    }

    /// Whether its bytes are adjacent in memory.
    #[inline]
    pub(crate) fn is_contiguous(&self) -> bool {
        let mut pairs = self.landing.slots(&self.range).windows(2);
        pairs.all(|pair| match pair {
            [first, second] => first.at(first.range.end) == second.address,
            _ => true,
        })
    }

    /// The span as one slice. That takes a temporary mapping unless it is contiguous.
    pub(crate) fn map(&mut self) -> Result<Mapped<'_>> {
        let len = (self.range.end - self.range.start) as usize;
        let slots = self.landing.slots(&self.range);
        let (start, pages) = match slots.first() {
            None => (NonNull::dangling().as_ptr(), 0),
            Some(first) if self.is_contiguous() => (first.at(self.range.start), 0),
            Some(_) => self.map_pages(slots)?,
        };
        // SAFETY: By the invariant, these bytes are ours while the span is borrowed.
        unsafe { assume_stale(start, len) };
        Ok(Mapped {
            start,
            len,
            pages,
            _span: PhantomData,
        })
    }

    fn map_pages(&self, slots: &[Slot]) -> Result<(*mut u8, u32)> {
        let count = self.range.end.div_ceil(PAGE) - self.range.start / PAGE;
        let mut pages = KVVec::with_capacity(count as usize, GFP_KERNEL)?;
        for slot in slots {
            let piece = slot.overlap(&self.range);
            let first = (piece.start - slot.range.start) / PAGE;
            for page in first..(piece.end - slot.range.start).div_ceil(PAGE) {
                // SAFETY: The slot owns the folio, and the page is within it.
                let page = unsafe { c::zrofs_folio_page(slot.folio.as_ptr(), page as usize) };
                pages.push(page, GFP_KERNEL)?;
            }
        }
        let count = u32::try_from(pages.len())?;
        // SAFETY: The array holds `count` pages, which outlive the `Mapped`.
        let base = unsafe { c::vm_map_ram(pages.as_mut_ptr(), count, -1) }.cast::<u8>();
        if base.is_null() {
            return Err(ENOMEM);
        }
        Ok((base.wrapping_add((self.range.start % PAGE) as usize), count))
    }

    /// Declares that every byte has been written. One that has not would show stale memory.
    pub(crate) fn finish(mut self) {
        self.release();
    }

    /// As [`finish`](Self::finish), and tags the folios that lie wholly within the span. It may sleep.
    pub(crate) fn finish_tagged(self, tag: u64) {
        for slot in self.landing.slots(&self.range) {
            if !slot.spare && slot.overlap(&self.range) == slot.range {
                // SAFETY: By the invariants, the folio is locked and unfilled, and no other span
                // touches it. It gets a tag only here, and is then up to date for good.
                unsafe { tag::attach(slot.folio, tag) }
            }
        }
        self.finish();
    }

    fn release(&mut self) {
        let range = self.range();
        self.range.start = range.end;
        // Last to first, so that whoever waits for the first folio finds them all done.
        for slot in self.landing.slots(&range).iter().rev() {
            let piece = slot.overlap(&range);
            // SAFETY: By the invariant, the piece was ours, and the span is now empty.
            unsafe { slot.release(piece.end - piece.start) }
        }
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        if !self.range.is_empty() {
            for slot in self.landing.slots(&self.range) {
                slot.failed.store(true, Ordering::Relaxed);
            }
            self.release();
        }
    }
}

/// A [`Span`] as a slice.
///
/// # Invariants
///
/// The `len` bytes at `start` are initialised, and this value's alone for `'a`. Unless `pages` is 0,
/// they start in the first page of a `vm_map_ram` of that many pages.
pub(crate) struct Mapped<'a> {
    // Not a reference, which would have to outlast the unmapping.
    start: *mut u8,
    len: usize,
    pages: u32,
    _span: PhantomData<&'a mut Span>,
}

impl Deref for Mapped<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: By the invariant.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Mapped<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: By the invariant, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl Drop for Mapped<'_> {
    fn drop(&mut self) {
        if self.pages != 0 {
            let base = self.start.wrapping_sub(self.start as usize % PAGE as usize);
            // SAFETY: By the invariant.
            unsafe {
                // The folios are read at their own addresses.
                c::zrofs_flush_kernel_vmap_range(self.start.cast(), self.len);
                c::vm_unmap_ram(base.cast(), self.pages);
            }
        }
    }
}
