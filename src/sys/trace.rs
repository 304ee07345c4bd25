// SPDX-License-Identifier: GPL-2.0

//! The tracepoints under `events/zrofs`. `trace.h` has their fields.

use core::ffi::CStr;
use core::ops::Range;

use super::{c, cstr};

/// What fires the tracepoints for one mount.
#[derive(Clone, Copy)]
pub(crate) struct Tracer(u32);

impl Tracer {
    /// For the mount with this major and minor number.
    pub(crate) fn new((major, minor): (u32, u32)) -> Self {
        Self((major << c::MINORBITS) | minor)
    }

    /// Some `bytes` of a file are to be filled.
    #[inline]
    pub(crate) fn window(self, inode: u64, bytes: &Range<u64>, access: &CStr) {
        let len = bytes.end - bytes.start;
        // SAFETY: The name is a C string, which is copied.
        unsafe { c::zrofs_trace_window(self.0, inode, bytes.start, len, cstr::pointer(access)) }
    }

    /// Some `bytes` are asked of a device.
    #[inline]
    pub(crate) fn request(self, device: u16, bytes: &Range<u64>, purpose: &CStr) {
        let len = bytes.end - bytes.start;
        // SAFETY: The name is a C string, which is copied.
        unsafe { c::zrofs_trace_request(self.0, device, bytes.start, len, cstr::pointer(purpose)) }
    }

    /// The unit that is stored at `offset` has been decoded.
    #[inline]
    pub(crate) fn decode(self, offset: u64, stored: u32, decoded: u32, nanoseconds: u64) {
        // SAFETY: The call has no preconditions.
        unsafe { c::zrofs_trace_decode(self.0, offset, stored, decoded, nanoseconds) }
    }
}
