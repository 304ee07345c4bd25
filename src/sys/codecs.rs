// SPDX-License-Identifier: GPL-2.0

//! The kernel's decoders, each taking one whole buffer to another.
//!
//! A decoder that the kernel was built without is left out, along with the references to it.

#![cfg_attr(
    not(all(CONFIG_ZLIB_INFLATE, CONFIG_XZ_DEC, CONFIG_ZSTD_DECOMPRESS)),
    allow(dead_code, unused_imports)
)]

use core::ptr::NonNull;

use super::c;
use super::memory::Allocation;

/// Why a decoder gave up.
#[derive(Clone, Copy)]
pub(crate) enum Failure {
    /// The stream is invalid, or does not fit.
    Corrupt,
    /// The stream is valid, but asks for a filter or a check that the decoder lacks.
    Unsupported,
    /// The stream's window is above the caller's limit.
    Window,
    /// The decoder's state could not be allocated.
    NoMemory,
}

/// How many bytes were decoded.
pub(crate) type Decoded = Result<usize, Failure>;

fn to_int<T: TryFrom<usize>>(len: usize) -> Result<T, Failure> {
    T::try_from(len).map_err(|_| Failure::Corrupt)
}

/// Makes sure that `slot` holds at least `len` bytes, and returns their address and number.
fn workspace(slot: &mut Option<Allocation>, len: usize) -> Result<(*mut u8, usize), Failure> {
    if !matches!(slot, Some(memory) if memory.raw().1 >= len) {
        *slot = Some(Allocation::if_easy(len).ok_or(Failure::NoMemory)?);
    }
    slot.as_ref().map(Allocation::raw).ok_or(Failure::NoMemory)
}

/// Decodes an LZ4 block; with `prefix`, only as much as fits.
#[cfg(CONFIG_LZ4_DECOMPRESS)]
pub(crate) fn lz4(input: &[u8], output: &mut [u8], prefix: bool) -> Decoded {
    if prefix {
        // This decoder copies a match at distance 0 from the output itself.
        output.fill(0);
    }
    let (from, to) = (input.as_ptr().cast(), output.as_mut_ptr().cast());
    let (len, room) = (to_int(input.len())?, to_int(output.len())?);
    // SAFETY: The pointers and lengths are the slices', and the "safe" decoders stay within them.
    let decoded = unsafe {
        match prefix {
            true => c::LZ4_decompress_safe_partial(from, to, len, room, room),
            false => c::LZ4_decompress_safe(from, to, len, room),
        }
    };
    usize::try_from(decoded).map_err(|_| Failure::Corrupt)
}

/// Decodes an LZO1X stream.
#[cfg(CONFIG_LZO_DECOMPRESS)]
pub(crate) fn lzo(input: &[u8], output: &mut [u8]) -> Decoded {
    let mut len = output.len();
    // SAFETY: The pointers and lengths are the slices', and the "safe" decoder stays within them.
    match unsafe {
        c::lzo1x_decompress_safe(input.as_ptr(), input.len(), output.as_mut_ptr(), &mut len)
    } {
        0 => Ok(len),
        _ => Err(Failure::Corrupt),
    }
}

/// The CRC-32 of IEEE 802.3.
#[cfg(CONFIG_XZ_DEC)]
pub(crate) fn crc32(bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and the length are a slice's.
    !unsafe { c::zrofs_crc32_le(!0, bytes.as_ptr().cast(), bytes.len()) }
}

/// The state of the decoders that have any, each made when it is first used.
///
/// # Invariants
///
/// `xz` comes from `xz_dec_init`, in single-call mode. `zstd_context` lies in `zstd`.
#[derive(Default)]
pub(crate) struct Workspaces {
    zlib: Option<Allocation>,
    zstd: Option<Allocation>,
    zstd_context: Option<NonNull<c::zstd_dctx>>,
    xz: Option<NonNull<c::xz_dec>>,
}

// SAFETY: The states are plain heap memory that this value owns.
unsafe impl Send for Workspaces {}

impl Workspaces {
    /// Decodes DEFLATE, in a zlib wrapper or bare; with `prefix`, only as much as fits.
    #[cfg(CONFIG_ZLIB_INFLATE)]
    pub(crate) fn inflate(
        &mut self,
        input: &[u8],
        output: &mut [u8],
        wrapped: bool,
        prefix: bool,
    ) -> Decoded {
        // SAFETY: The call has no preconditions.
        let size = unsafe { c::zlib_inflate_workspacesize() } as usize;
        let mut stream = c::z_stream {
            workspace: workspace(&mut self.zlib, size)?.0.cast(),
            next_in: input.as_ptr(),
            avail_in: input.len(),
            next_out: output.as_mut_ptr(),
            avail_out: output.len(),
            ..Default::default()
        };
        let window = c::MAX_WBITS as i32 * if wrapped { 1 } else { -1 };
        // SAFETY: The stream points to the two slices and to a workspace of the right size.
        let status = unsafe {
            c::zlib_inflateInit2(&mut stream, window);
            let mut status = c::zlib_inflate(&mut stream, c::Z_SYNC_FLUSH as i32);
            // In a bare stream, this decoder may look one byte past the end.
            if !wrapped && status == c::Z_OK as i32 && stream.avail_in == 0 {
                (stream.next_in, stream.avail_in) = (&0, 1);
                status = c::zlib_inflate(&mut stream, c::Z_SYNC_FLUSH as i32);
            }
            status
        };
        if status == c::Z_STREAM_END as i32 || (prefix && stream.avail_out == 0) {
            return Ok(output.len() - stream.avail_out);
        }
        Err(Failure::Corrupt)
    }

    /// Decodes an `.xz` stream. The output serves as the dictionary.
    #[cfg(CONFIG_XZ_DEC)]
    pub(crate) fn xz(&mut self, input: &[u8], output: &mut [u8]) -> Decoded {
        if self.xz.is_none() {
            // SAFETY: The call has no preconditions.
            self.xz = NonNull::new(unsafe { c::xz_dec_init(c::XZ_SINGLE, 0) });
        }
        let state = self.xz.ok_or(Failure::NoMemory)?;
        let mut buffers = c::xz_buf {
            in_: input.as_ptr(),
            in_pos: 0,
            in_size: input.len(),
            out: output.as_mut_ptr(),
            out_pos: 0,
            out_size: output.len(),
        };
        // SAFETY: By the invariant; in single-call mode each run starts afresh.
        match unsafe { c::xz_dec_run(state.as_ptr(), &mut buffers) } {
            c::XZ_STREAM_END => Ok(buffers.out_pos),
            c::XZ_OPTIONS_ERROR | c::XZ_UNSUPPORTED_CHECK => Err(Failure::Unsupported),
            _ => Err(Failure::Corrupt),
        }
    }

    /// Decodes a Zstandard frame that fits `output`, which serves as the window.
    #[cfg(CONFIG_ZSTD_DECOMPRESS)]
    pub(crate) fn zstd(&mut self, input: &[u8], output: &mut [u8]) -> Decoded {
        // Making a context asks the CPU for its features, which traps in a virtual machine.
        if self.zstd_context.is_none() {
            // SAFETY: The call has no preconditions.
            let size = unsafe { c::zstd_dctx_workspace_bound() };
            let (start, len) = workspace(&mut self.zstd, size)?;
            // SAFETY: The workspace is large enough.
            self.zstd_context = NonNull::new(unsafe { c::zstd_init_dctx(start.cast(), len) });
        }
        let context = self.zstd_context.ok_or(Failure::NoMemory)?.as_ptr();
        let (from, to) = (input.as_ptr().cast(), output.as_mut_ptr().cast());
        // SAFETY: By the invariant; each call starts afresh. The buffers are the two slices.
        zstd_result(unsafe {
            c::zstd_decompress_dctx(context, to, output.len(), from, input.len())
        })
    }

    /// Decodes as much of a Zstandard frame as fits. That takes a window of its own, of at most
    /// `window_limit` bytes, unless the frame says that it all fits.
    #[cfg(CONFIG_ZSTD_DECOMPRESS)]
    pub(crate) fn zstd_prefix(
        &mut self,
        input: &[u8],
        output: &mut [u8],
        window_limit: u64,
    ) -> Decoded {
        let from = input.as_ptr().cast();
        let mut header = c::zstd_frame_header::default();
        // SAFETY: The pointer and the length are a slice's.
        if unsafe { c::zstd_get_frame_header(&mut header, from, input.len()) } != 0 {
            return Err(Failure::Corrupt);
        }
        if header.frameContentSize <= output.len() as u64 {
            // SAFETY: As above.
            let len = unsafe { c::zstd_find_frame_compressed_size(from, input.len()) };
            let len = zstd_result(len)?;
            return self.zstd(input.get(..len).ok_or(Failure::Corrupt)?, output);
        }
        if header.windowSize > window_limit {
            return Err(Failure::Window);
        }
        // The format rounds smaller windows up.
        let window = header.windowSize.max(1 << 10) as usize;
        // SAFETY: The call has no preconditions.
        let size = zstd_result(unsafe { c::zstd_dstream_workspace_bound(window) })?;
        // INVARIANT: The stream takes the context's place.
        self.zstd_context = None;
        let (start, len) = workspace(&mut self.zstd, size)?;
        let mut source = c::zstd_in_buffer {
            src: from,
            size: input.len(),
            pos: 0,
        };
        let mut target = c::zstd_out_buffer {
            dst: output.as_mut_ptr().cast(),
            size: output.len(),
            pos: 0,
        };
        // SAFETY: The workspace suits the window, and the buffers describe the two slices.
        zstd_result(unsafe {
            let stream = c::zstd_init_dstream(window, start.cast(), len);
            if stream.is_null() {
                return Err(Failure::NoMemory);
            }
            c::zstd_decompress_stream(stream, &mut target, &mut source)
        })?;
        Ok(target.pos)
    }
}

impl Drop for Workspaces {
    fn drop(&mut self) {
        #[cfg(CONFIG_XZ_DEC)]
        if let Some(state) = self.xz {
            // SAFETY: By the invariant.
            unsafe { c::xz_dec_end(state.as_ptr()) }
        }
    }
}

#[cfg(CONFIG_ZSTD_DECOMPRESS)]
fn zstd_result(code: usize) -> Decoded {
    // SAFETY: Any number may be tested.
    match unsafe { c::zstd_is_error(code) } {
        0 => Ok(code),
        _ => Err(Failure::Corrupt),
    }
}
