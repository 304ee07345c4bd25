// SPDX-License-Identifier: GPL-2.0

//! Asynchronous reads from a block device.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicI32, Ordering};

use kernel::error::to_result;
use kernel::ffi::c_void;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::landing::Span;
use super::memory::Bytes;
use super::{c, task, PAGE};

/// Builds a read of `len` bytes at `offset` into `pieces`, and returns its last bio for [`launch`].
/// This cannot fail: bios come from a mempool.
///
/// # Safety
///
/// The device is open. Each piece is physically contiguous memory that is the device's to write
/// until the read ends. The pieces hold at least `len` bytes, and `len` is not 0.
unsafe fn assemble(
    device: NonNull<c::block_device>,
    mut offset: u64,
    mut len: usize,
    mut pieces: impl ExactSizeIterator<Item = (*mut u8, usize)>,
) -> *mut c::bio {
    let new_bio = |offset: u64, pieces: usize| {
        let vectors = pieces.min(c::BIO_MAX_VECS as usize) as u16;
        // SAFETY: The device is open, and the count is within the limit.
        unsafe { c::zrofs_bio_alloc_read(device.as_ptr(), vectors, offset >> 9) }
    };
    let mut bio = new_bio(offset, pieces.len());
    while let Some((address, size)) = pieces.next().filter(|_| len != 0) {
        let size = size.min(len);
        let within = (address as usize % PAGE as usize) as u32;
        // SAFETY: By the contract. A bio is ours until it is submitted, and a full one is submitted
        // before a third is asked for, as the mempool requires.
        unsafe {
            let page = match c::is_vmalloc_addr(address.cast()) {
                true => c::vmalloc_to_page(address.cast()),
                false => c::zrofs_virt_to_page(address.cast()),
            };
            while c::bio_add_page(bio, page, size as u32, within) == 0 {
                let next = new_bio(offset, pieces.len() + 1);
                c::bio_chain(bio, next);
                c::submit_bio(core::mem::replace(&mut bio, next));
            }
        }
        offset += size as u64;
        len -= size;
    }
    bio
}

/// Submits a read, and has `end` called once, in any context, with `private` in the bio.
///
/// # Safety
///
/// `bio` comes from [`assemble`].
unsafe fn launch(bio: *mut c::bio, end: unsafe extern "C" fn(*mut c::bio), private: *mut c_void) {
    // SAFETY: By the contract, the bio is ours. It ends after all that are chained to it.
    unsafe {
        (*bio).bi_end_io = Some(end);
        (*bio).bi_private = private;
        c::submit_bio(bio);
    }
}

/// Frees a bio that has ended, and returns its private pointer and its errno.
///
/// # Safety
///
/// The caller is the bio's `bi_end_io`.
unsafe fn retire(bio: *mut c::bio) -> (*mut c_void, i32) {
    // SAFETY: By the contract, the bio is ours again.
    unsafe {
        let outcome = ((*bio).bi_private, c::blk_status_to_errno((*bio).bi_status));
        c::bio_put(bio);
        outcome
    }
}

/// The end of one read, for any number of threads to wait for. Dropping it waits too.
///
/// # Invariants
///
/// The completion is initialised, and a read has been submitted that will complete it.
struct Outcome(KBox<(Opaque<c::completion>, AtomicI32)>);

impl Outcome {
    /// # Safety
    ///
    /// As for [`assemble`], with the memory left to the device until the outcome has been waited for.
    unsafe fn of(
        device: NonNull<c::block_device>,
        offset: u64,
        len: usize,
        pieces: impl ExactSizeIterator<Item = (*mut u8, usize)>,
    ) -> Result<Self> {
        let state = KBox::new((Opaque::uninit(), AtomicI32::new(0)), GFP_KERNEL)?;
        let private = core::ptr::from_ref(&*state).cast_mut().cast();
        // SAFETY: By the contract. The box is not freed before `end` has run.
        unsafe {
            c::zrofs_init_completion(state.0.get());
            launch(assemble(device, offset, len, pieces), Self::end, private);
        }
        Ok(Self(state))
    }

    /// # Safety
    ///
    /// The bio is the one that `of` submitted.
    unsafe extern "C" fn end(bio: *mut c::bio) {
        // SAFETY: By the contract. A waiter cannot return before `complete_all` drops its lock.
        unsafe {
            let (private, errno) = retire(bio);
            let state = private.cast::<(Opaque<c::completion>, AtomicI32)>();
            (*state).1.store(errno, Ordering::Relaxed);
            c::complete_all((*state).0.get());
        }
    }

    fn wait(&self) -> Result {
        let (completion, errno) = &*self.0;
        // SAFETY: By the invariant.
        task::unplugged(|| unsafe { c::wait_for_completion_io(completion.get()) });
        to_result(errno.load(Ordering::Relaxed))
    }
}

impl Drop for Outcome {
    fn drop(&mut self) {
        // Whoever wanted the bytes has seen the error.
        let _ = self.wait();
    }
}

/// A read into a buffer of its own.
///
/// # Invariants
///
/// The device writes to `buffer` until `outcome` has been waited for. `outcome` is dropped first.
pub(crate) struct Transfer {
    outcome: Outcome,
    buffer: Bytes,
    offset: u64,
    len: usize,
}

// SAFETY: Completions may be waited for on any thread.
unsafe impl Send for Transfer {}
// SAFETY: After `complete_all`, any number of threads may wait, and the buffer is only read.
unsafe impl Sync for Transfer {}

impl Transfer {
    /// # Safety
    ///
    /// The device is open. `offset` and `len` are multiples of its sector size, and `len` is not 0.
    pub(super) unsafe fn start(
        device: NonNull<c::block_device>,
        offset: u64,
        len: usize,
    ) -> Result<Self> {
        // Whole pages come aligned from every allocator.
        let page = PAGE as usize;
        let buffer = Bytes::if_easy(len.next_multiple_of(page)).ok_or(ENOMEM)?;
        let (start, size) = buffer.raw();
        // SAFETY: Any address may be tested.
        let step = if unsafe { c::is_vmalloc_addr(start.cast()) } {
            page
        } else {
            size
        };
        let pieces = (0..size)
            .step_by(step)
            .map(|at| (start.wrapping_add(at), step));
        Ok(Self {
            // SAFETY: By the contract and the invariant.
            outcome: unsafe { Outcome::of(device, offset, len, pieces) }?,
            buffer,
            offset,
            len,
        })
    }

    /// How many bytes are being read.
    pub(crate) fn len(&self) -> u64 {
        self.len as u64
    }

    /// Waits for the read, and returns `len` bytes from `offset` of the device.
    pub(crate) fn wait(&self, offset: u64, len: usize) -> Result<&[u8]> {
        self.outcome.wait()?;
        let skip = offset.checked_sub(self.offset).ok_or(EINVAL)? as usize;
        let rest = self.buffer.get(skip..self.len);
        rest.and_then(|rest| rest.get(..len)).ok_or(EINVAL)
    }
}

/// A read straight into folios.
pub(super) struct Direct {
    /// Finished when the read succeeds.
    pub(super) span: Span,
    /// The span is zeroed from here on, after the read.
    pub(super) valid_end: u64,
}

impl Direct {
    /// Reads `len` bytes at `offset` into the start of the span.
    ///
    /// # Safety
    ///
    /// The device is open, and `len` is neither 0 nor longer than the span.
    pub(super) unsafe fn start(
        self,
        device: NonNull<c::block_device>,
        offset: u64,
        len: usize,
        wait: bool,
    ) -> Result {
        if wait || !self.span.can_be_left() {
            // SAFETY: By the contract. The span is ours until after the wait.
            unsafe { Outcome::of(device, offset, len, self.span.pieces()) }?.wait()?;
            self.finish();
            return Ok(());
        }
        let this = KBox::new(self, GFP_KERNEL)?;
        // SAFETY: By the contract. The box keeps the span until `end` takes it back.
        unsafe {
            let bio = assemble(device, offset, len, this.span.pieces());
            launch(bio, Self::end, KBox::into_raw(this).cast());
        }
        Ok(())
    }

    fn finish(mut self) {
        self.span.zero_from(self.valid_end);
        self.span.finish();
    }

    /// # Safety
    ///
    /// The bio is one that `start` submitted without waiting.
    unsafe extern "C" fn end(bio: *mut c::bio) {
        // SAFETY: By the contract, the private pointer is a box that is now ours. `start` has
        // checked that ending its span does not sleep.
        let (this, errno) = unsafe {
            let (private, errno) = retire(bio);
            (KBox::<Self>::from_raw(private.cast()), errno)
        };
        if errno == 0 {
            KBox::into_inner(this).finish();
        }
    }
}
