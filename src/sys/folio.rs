// SPDX-License-Identifier: GPL-2.0

//! Folios, with a type for each state that they can be held in.

use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, Range};
use core::ptr::NonNull;
use core::slice;

use super::{c, tag, PAGE};

pub(super) type View = c::zrofs_folio_view;

/// # Safety
///
/// The caller holds a reference to the folio, or its lock.
#[inline]
pub(super) unsafe fn view(folio: NonNull<c::folio>) -> View {
    let mut view = MaybeUninit::uninit();
    // SAFETY: By the contract. The shim writes every field.
    unsafe {
        c::zrofs_folio_view(folio.as_ptr(), view.as_mut_ptr());
        view.assume_init()
    }
}

/// A reference to a folio. It gives no access to the bytes.
///
/// # Invariants
///
/// This value owns a reference. If the folio is ever up to date, nobody writes to it afterwards.
pub(crate) struct Folio(pub(super) NonNull<c::folio>);

// SAFETY: A folio reference may be dropped on any thread.
unsafe impl Send for Folio {}

impl Folio {
    /// The folio's bytes, if it is up to date.
    #[inline]
    pub(crate) fn filled(self) -> Option<Filled> {
        // SAFETY: By the invariant.
        let view = unsafe { view(self.0) };
        view.uptodate.then(|| Filled {
            // SAFETY: By the invariant, and the folio is up to date.
            tag: unsafe { tag::of(self.0, view.private) },
            _folio: self,
            start: view.address,
            len: view.size,
            position: view.pos,
        })
    }
}

impl Drop for Folio {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::zrofs_folio_put(self.0.as_ptr()) }
    }
}

/// Bytes of an up-to-date folio.
///
/// # Invariants
///
/// `start` and `len` lie within the folio, which is up to date.
pub(crate) struct Filled {
    _folio: Folio,
    start: *const u8,
    len: usize,
    position: u64,
    tag: u64,
}

impl Filled {
    /// What the folio was tagged with, or 0. Reclaim may take a tag away at any time.
    #[inline]
    pub(crate) fn tag(&self) -> u64 {
        self.tag
    }

    /// Narrows the bytes to those within `range` of the mapping, if it starts among them.
    #[inline]
    pub(crate) fn narrow(mut self, range: Range<u64>) -> Option<Self> {
        let skip = range.start.checked_sub(self.position)?;
        let len = (self.len as u64).checked_sub(skip)?;
        // INVARIANT: The new bytes are some of the old ones.
        self.len = len.min(range.end.checked_sub(range.start)?) as usize;
        self.start = self.start.wrapping_add(skip as usize);
        self.position = range.start;
        (self.len != 0).then_some(self)
    }
}

impl Deref for Filled {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: By the invariants of `Filled` and `Folio`.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

/// A page-cache folio that waits to be read. Dropping it ends the read as failed.
///
/// # Invariants
///
/// The folio is in a mapping and not up to date, and this value owns its lock. The lock keeps it in
/// the mapping, whose reference keeps it alive. Nobody else looks at its bytes.
pub(crate) struct Unfilled {
    folio: NonNull<c::folio>,
    view: View,
}

impl Unfilled {
    /// # Safety
    ///
    /// The caller hands over the lock of a folio that is in a mapping and not up to date.
    pub(super) unsafe fn from_locked(folio: NonNull<c::folio>) -> Self {
        // SAFETY: By the contract.
        let view = unsafe { view(folio) };
        Self { folio, view }
    }

    /// The bytes of the mapping that the folio covers.
    pub(crate) fn range(&self) -> Range<u64> {
        self.view.pos..self.view.pos + self.view.size as u64
    }

    /// Whether the folio is a single page.
    pub(crate) fn is_page(&self) -> bool {
        self.view.size as u64 == PAGE
    }

    /// Whether reclaim took the folio away while it was in use.
    pub(super) fn is_refault(&self) -> bool {
        self.view.workingset
    }

    /// A reference that outlasts the read.
    pub(crate) fn reference(&self) -> Folio {
        // SAFETY: By the invariant, the folio is alive.
        unsafe { c::zrofs_folio_get(self.folio.as_ptr()) };
        // INVARIANT: A read-only filesystem writes to a folio only until it is up to date.
        Folio(self.folio)
    }

    /// Hands the lock to the caller.
    pub(super) fn into_raw(self) -> (NonNull<c::folio>, View) {
        let this = ManuallyDrop::new(self);
        (this.folio, this.view)
    }
}

impl Drop for Unfilled {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::zrofs_folio_end_read(self.folio.as_ptr(), false) }
    }
}
