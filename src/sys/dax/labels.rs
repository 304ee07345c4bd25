// SPDX-License-Identifier: GPL-2.0

//! Marking the pages of a DAX device that we map as ours.
//!
//! A futex is keyed by its page's mapping and index, so a mapped page needs both. Any number of
//! files may share a page, so it is labelled with a nameless inode and its own frame number. The
//! labels stay until the device is let go, as its next user expects none.

use core::ops::Range;
use core::ptr::NonNull;

use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};

use crate::sys::cache::Cache;
use crate::sys::{c, PAGE};

/// Device memory is added to the kernel in aligned blocks of at least this many pages.
const BLOCK_PAGES: usize = ((2 << 20) / PAGE) as usize;

/// A block with labels in it.
///
/// # Invariants
///
/// This value owns a reference to `pagemap`, which keeps the block's `struct page`s alive.
struct Block {
    number: usize,
    /// From the first label to the last. A block may start with pages that were never set up.
    frames: Range<usize>,
    pagemap: NonNull<c::dev_pagemap>,
}

// SAFETY: A reference may be put on any thread.
unsafe impl Send for Block {}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { c::zrofs_put_dev_pagemap(self.pagemap.as_ptr()) }
    }
}

/// The labels on one device.
///
/// # Invariants
///
/// Each page that names `owner` is among the frames of a block. They are in order, and `None` once no
/// more labels may be given.
pub(super) struct Labels {
    owner: Cache,
    blocks: Pin<KBox<Mutex<Option<KVVec<Block>>>>>,
}

impl Labels {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            owner: Cache::new()?,
            blocks: KBox::pin_init(new_mutex!(Some(KVVec::new())), GFP_KERNEL)?,
        })
    }

    /// Whether the page has our label.
    ///
    /// # Safety
    ///
    /// The caller keeps the page's `struct page` alive.
    pub(super) unsafe fn has(&self, pfn: usize) -> bool {
        // SAFETY: By the contract.
        unsafe { c::zrofs_pfn_mapping(pfn) == self.owner.as_raw() }
    }

    /// Labels a page. Returns false if it is another driver's, or if that cannot be done.
    ///
    /// # Safety
    ///
    /// The page is one of the device's, and the caller keeps its `struct page` alive.
    pub(super) unsafe fn give(&self, pfn: usize) -> bool {
        // SAFETY: By the contract.
        if unsafe { self.has(pfn) } {
            return true;
        }
        let mut blocks = self.blocks.lock();
        let is_listed = (*blocks).as_mut().and_then(|blocks| list(blocks, pfn));
        // SAFETY: By the contract. `fs/dax.c` gives a page that it uses a mapping, or a count of
        // sharers in place of its index, and may make it part of a large folio.
        unsafe {
            if is_listed.is_some() && c::zrofs_pfn_is_unused(pfn) {
                c::zrofs_pfn_set_mapping(pfn, self.owner.as_raw(), pfn);
            }
            self.has(pfn)
        }
    }

    /// Takes off all labels, and gives no more.
    pub(super) fn remove_all(&self) {
        let blocks = self.blocks.lock().take();
        for block in blocks.into_iter().flatten() {
            for pfn in block.frames.clone() {
                // SAFETY: By the block's invariant. Only we change a page that has our label.
                unsafe {
                    if self.has(pfn) {
                        c::zrofs_pfn_set_mapping(pfn, core::ptr::null_mut(), 0);
                    }
                }
            }
            // SAFETY: Only process context gets here.
            unsafe { c::zrofs_cond_resched() };
        }
    }
}

/// Makes sure that a page is among the frames of a block.
fn list(blocks: &mut KVVec<Block>, pfn: usize) -> Option<()> {
    let number = pfn / BLOCK_PAGES;
    match blocks.binary_search_by_key(&number, |block| block.number) {
        Ok(index) => {
            let frames = &mut blocks.get_mut(index)?.frames;
            *frames = frames.start.min(pfn)..frames.end.max(pfn + 1);
        }
        Err(index) => {
            // SAFETY: Any frame may be asked about. The result is a reference or null.
            let pagemap = NonNull::new(unsafe { c::zrofs_get_dev_pagemap(pfn) })?;
            let frames = pfn..pfn + 1;
            blocks
                .push(
                    Block {
                        number,
                        frames,
                        pagemap,
                    },
                    GFP_KERNEL,
                )
                .ok()?;
            blocks.get_mut(index..)?.rotate_right(1);
        }
    }
    Some(())
}
