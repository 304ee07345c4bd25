// SPDX-License-Identifier: GPL-2.0

//! A block device, and the reads that it offers.

use core::ops::Range;
use core::slice;

use kernel::error::to_result;
use kernel::prelude::*;

use super::bio::{OpenDevice, Pending, Pieces, Read, Unattended};
use super::handle::BlockHandle;
use super::stopwatch::Stopwatch;
use crate::sys::folio::Unfilled;
use crate::sys::landing::Span;
use crate::sys::memory::{assume_stale, Allocation};
use crate::sys::{c, errno, PAGE};

/// An open block device. Dropping it waits for its reads.
///
/// # Invariants
///
/// `sector` is a power of two, at most a page, and `size` is a multiple of it.
pub(crate) struct Block {
    device: OpenDevice,
    size: u64,
    sector: u64,
    memory_mask: u64,
}

impl Block {
    pub(in crate::sys) fn new(handle: BlockHandle) -> Result<Self> {
        let device = OpenDevice::new(handle)?;
        // SAFETY: The device is open.
        let (sector, size, mask) = unsafe {
            let device = device.as_raw();
            // Our reads pass by the device's own cache, so an image just written must leave it.
            to_result(c::sync_blockdev(device))?;
            (
                u64::from(c::zrofs_bdev_logical_block_size(device)),
                c::zrofs_bdev_nr_bytes(device) as u64,
                u64::from(c::zrofs_bdev_dma_alignment(device)),
            )
        };
        if sector > PAGE {
            return Err(errno::not_supported());
        }
        Ok(Self {
            device,
            size: size & !(sector - 1),
            sector,
            memory_mask: (sector - 1) | mask,
        })
    }

    /// The length in bytes, when it was opened.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// What times its reads.
    #[inline]
    pub(crate) fn stopwatch(&self) -> &Stopwatch {
        self.device.stopwatch()
    }

    #[cfg(has_dax)]
    pub(in crate::sys) fn as_raw(&self) -> *mut c::block_device {
        self.device.as_raw()
    }

    fn round_up(&self, len: u64) -> u64 {
        (len + self.sector - 1) & !(self.sector - 1)
    }

    /// The sectors that hold `range`.
    pub(crate) fn sectors(&self, range: &Range<u64>) -> Range<u64> {
        range.start & !(self.sector - 1)..self.round_up(range.end.min(self.size))
    }

    /// Starts reading the sectors that hold `range`.
    pub(crate) fn transfer(&self, range: Range<u64>) -> Result<Transfer> {
        if range.is_empty() || range.end > self.size {
            return Err(EINVAL);
        }
        let Range { start: offset, end } = self.sectors(&range);
        let len = u32::try_from(end - offset)? as usize;
        // Whole pages come aligned from every allocator.
        let page = PAGE as usize;
        let buffer = Allocation::charged_if_easy(len.next_multiple_of(page)).ok_or(ENOMEM)?;
        let (start, size) = buffer.raw();
        // A driver may report success and have written nothing.
        // SAFETY: The buffer is ours.
        unsafe { assume_stale(start, size) };
        let step = if buffer.is_vmalloc() { page } else { size };
        let pieces = (0..size)
            .step_by(step)
            .map(|at| (start.wrapping_add(at), step));
        let read = Read {
            offset,
            len,
            pieces,
        };
        Ok(Transfer {
            // SAFETY: By the transfer's invariant.
            pending: unsafe { self.device.start(read) }?,
            buffer,
            offset,
            len,
        })
    }

    /// Whether the device can put `len` bytes from `offset` straight into `target` of a mapping.
    /// It writes whole sectors, so `target` must have room for the last. Thus it shares no cache
    /// line with a neighbour that a CPU writes.
    pub(crate) fn can_read_into(&self, target: &Range<u64>, offset: u64, len: u64) -> bool {
        len != 0
            && offset & (self.sector - 1) == 0
            && target.start & self.memory_mask == 0
            && offset.checked_add(len).is_some_and(|end| end <= self.size)
            && self.round_up(len) <= target.end.saturating_sub(target.start)
    }

    /// Starts filling all of a folio from `offset`. A failure of the device shows only in the folio.
    #[inline]
    pub(crate) fn read_folio(&self, folio: Unfilled, offset: u64) -> Result {
        let range = folio.range();
        if !self.can_read_into(&range, offset, range.end - range.start) {
            return Err(EINVAL);
        }
        self.device.launch_folio(folio, offset);
        Ok(())
    }

    /// Reads `len` bytes from `offset` into `span`, zeroes the rest of it, and finishes it. Unless
    /// told to wait, it returns at once, and a failure shows only in the folios.
    pub(crate) fn read_into(&self, span: Span, offset: u64, len: u64, wait: bool) -> Result {
        if !self.can_read_into(&span.range(), offset, len) {
            return Err(EINVAL);
        }
        let valid_end = span.range().start + len;
        let len = self.round_up(len) as usize;
        let direct = Direct { span, valid_end };
        if wait || !direct.span.ends_without_sleeping() {
            // SAFETY: The span is ours until after the wait.
            unsafe { self.device.start(direct.read(offset, len)) }?.wait()?;
            direct.end(Ok(()));
            return Ok(());
        }
        // SAFETY: The pieces are the span's, which the target owns.
        unsafe {
            self.device
                .launch(direct, |direct| direct.read(offset, len))
        }
    }
}

/// A read straight into folios.
struct Direct {
    /// Finished when the read succeeds.
    span: Span,
    /// The span is zeroed from here on, after the read.
    valid_end: u64,
}

impl Direct {
    fn read(&self, offset: u64, len: usize) -> Read<impl Pieces + '_> {
        Read {
            offset,
            len,
            pieces: self.span.pieces(),
        }
    }
}

impl Unattended for Direct {
    fn end(mut self, result: Result) {
        if result.is_ok() {
            self.span.zero_from(self.valid_end);
            self.span.finish();
        }
    }
}

/// A read into a buffer of its own. If it outlives its [`Block`], the read has ended.
///
/// # Invariants
///
/// `buffer` is initialised, and has `len` bytes or more. The device writes to it until `pending` has
/// been waited for. `pending` is dropped first.
pub(crate) struct Transfer {
    pending: Pending,
    buffer: Allocation,
    offset: u64,
    len: usize,
}

impl Transfer {
    /// Waits for the read, and returns `len` bytes from `offset` of the device.
    pub(crate) fn wait(&self, offset: u64, len: usize) -> Result<&[u8]> {
        self.pending.wait()?;
        let skip = usize::try_from(offset.checked_sub(self.offset).ok_or(EINVAL)?)?;
        // SAFETY: By the invariant, and nothing writes to the buffer any more.
        let all = unsafe { slice::from_raw_parts(self.buffer.raw().0, self.len) };
        let bytes = all.get(skip..).and_then(|rest| rest.get(..len));
        let bytes = bytes.ok_or(EINVAL)?;
        if self.buffer.is_vmalloc() {
            // SAFETY: The bytes are mapped, and the CPU has written none through this alias.
            unsafe { c::zrofs_invalidate_kernel_vmap_range(bytes.as_ptr().cast(), len) };
        }
        Ok(bytes)
    }
}
