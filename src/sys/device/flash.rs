// SPDX-License-Identifier: GPL-2.0

//! Raw flash: an MTD device, less its bad blocks.
//!
//! `nandwrite` and boot loaders pass over a bad block when they write an image, so reading does too.

use core::ffi::CStr;
use core::ptr::{self, NonNull};

use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

use crate::sys::{c, cstr, errno, task};

/// What a flash device is asked for by.
#[derive(Clone, Copy)]
pub(super) enum FlashName<'a> {
    Number(i32),
    Label(&'a CStr),
}

impl<'a> FlashName<'a> {
    /// Reads `mtdNUMBER` or `mtd:LABEL`.
    pub(super) fn parse(name: &'a CStr) -> Option<Self> {
        match name.to_bytes_with_nul().strip_prefix(b"mtd")? {
            [b':', label @ ..] => CStr::from_bytes_with_nul(label).ok().map(Self::Label),
            [b'0'..=b'9', ..] => name.to_str().ok()?.get(3..)?.parse().ok().map(Self::Number),
            _ => None,
        }
    }

    /// The flash behind a character device's `dev_t`. Each has a second, read-only node.
    pub(super) fn of_node(number: u32) -> Option<Self> {
        let minor = number & ((1 << c::MINORBITS) - 1);
        (number >> c::MINORBITS == c::MTD_CHAR_MAJOR).then_some(Self::Number(minor as i32 / 2))
    }
}

/// The MTD core's functions, which are all `None` if the kernel has not loaded it.
///
/// # Invariants
///
/// Each that is there holds a reference to its module.
struct Calls(c::zrofs_mtd_calls);

impl Calls {
    fn find() -> Self {
        let mut calls = c::zrofs_mtd_calls::default();
        // SAFETY: The call only fills the table.
        unsafe { c::zrofs_symbol_get_mtd(&mut calls) };
        Self(calls)
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        let addresses = [
            self.0.get.map(|call| call as usize),
            self.0.get_by_name.map(|call| call as usize),
            self.0.put.map(|call| call as usize),
            self.0.read.map(|call| call as usize),
            self.0.is_bad.map(|call| call as usize),
        ];
        for address in addresses.into_iter().flatten() {
            // SAFETY: By the invariant.
            unsafe { c::zrofs_symbol_put_addr(address) }
        }
    }
}

/// An open flash device.
///
/// # Invariants
///
/// This value owns a use of `raw`, and `calls` has `put`. `block` is not 0.
pub(crate) struct Flash {
    raw: NonNull<c::mtd_info>,
    calls: Calls,
    /// The bytes of an erase block.
    block: u64,
    /// Where the bad ones start, in order.
    bad: KVVec<u64>,
    size: u64,
}

// SAFETY: A device may be read and put on any thread.
unsafe impl Send for Flash {}
// SAFETY: Its driver does its own locking.
unsafe impl Sync for Flash {}

impl Flash {
    pub(super) fn open(name: FlashName<'_>) -> Result<Self> {
        let calls = Calls::find();
        let (Some(get), Some(get_by_name), Some(_)) =
            (calls.0.get, calls.0.get_by_name, calls.0.put)
        else {
            return Err(ENODEV);
        };
        // SAFETY: The label is a C string. Both give a device with a use taken, or an error pointer.
        let raw = from_err_ptr(unsafe {
            match name {
                FlashName::Number(number) => get(ptr::null_mut(), number),
                FlashName::Label(label) => get_by_name(cstr::pointer(label)),
            }
        })?;
        // SAFETY: The device is ours to use.
        let (size, block) = unsafe { (c::zrofs_mtd_size(raw), c::zrofs_mtd_erasesize(raw)) };
        let mut this = Self {
            raw: NonNull::new(raw).ok_or(ENODEV)?,
            calls,
            block: if block == 0 {
                size.max(1)
            } else {
                block.into()
            },
            bad: KVVec::new(),
            size,
        };
        this.find_bad_blocks()?;
        Ok(this)
    }

    fn find_bad_blocks(&mut self) -> Result {
        let is_bad = self.calls.0.is_bad.ok_or(ENODEV)?;
        for start in (0..self.size / self.block).map(|number| number * self.block) {
            task::pause()?;
            // SAFETY: By the invariant.
            let answer = unsafe { is_bad(self.raw.as_ptr(), start as i64) };
            to_result(answer)?;
            if answer != 0 {
                self.bad.push(start, GFP_KERNEL)?;
            }
        }
        self.size -= self.bad.len() as u64 * self.block;
        Ok(())
    }

    /// The bytes of its good blocks.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Fills `buffer` from `offset` of the good blocks. A driver may hand it to a DMA engine, so it
    /// should be a folio's.
    pub(crate) fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> Result {
        let read = self.calls.0.read.ok_or(ENODEV)?;
        while !buffer.is_empty() {
            let skip = |at: u64, &bad: &u64| if bad <= at { at + self.block } else { at };
            let from = i64::try_from(self.bad.iter().fold(offset, skip))?;
            let len = (self.block - offset % self.block).min(buffer.len() as u64) as usize;
            let mut done = 0;
            // SAFETY: By the invariant, and the buffer has `len` bytes. The core checks the range.
            let status =
                unsafe { read(self.raw.as_ptr(), from, len, &mut done, buffer.as_mut_ptr()) };
            // That errno here means that the ECC has mended many bits.
            if status != errno::corrupted().to_errno() {
                to_result(status)?;
            }
            let rest = core::mem::take(&mut buffer).get_mut(done..);
            buffer = rest.filter(|_| done != 0).ok_or(EIO)?;
            offset += done as u64;
        }
        Ok(())
    }
}

impl Drop for Flash {
    fn drop(&mut self) {
        if let Some(put) = self.calls.0.put {
            // SAFETY: By the invariant.
            unsafe { put(self.raw.as_ptr()) }
        }
    }
}
