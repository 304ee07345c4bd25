// SPDX-License-Identifier: GPL-2.0

//! LZMA segments, as `lofiadm` frames them: the `.lzma` header, and a stream with no end mark.

use std::{mem, ptr};

use liblzma_sys::{lzma_filter, lzma_options_lzma, LZMA_OK, LZMA_VLI_UNKNOWN};

use crate::failure::{ensure, Result};
use crate::format::lofi::layout::LZMA_PROPERTIES;

/// Its lc, lp and pb are those of [`LZMA_PROPERTIES`].
const PRESET: u32 = 6;
/// What the header says, whatever the segment size.
const DICTIONARY: u32 = 8 << 20;
const SMALLEST_DICTIONARY: u32 = 4096;
/// `LZMA_FILTER_LZMA1EXT`, which can leave out the end mark. The `liblzma` crate does not wrap it.
const FILTER_LZMA1_EXTENDED: u64 = 0x4000_0000_0000_0002;

pub fn encode(plain: &[u8]) -> Result<Vec<u8>> {
    let mut stream = vec![LZMA_PROPERTIES];
    stream.extend(DICTIONARY.to_le_bytes());
    stream.extend((plain.len() as u64).to_le_bytes());
    let mut len = stream.len();
    stream.resize(plain.len() + plain.len() / 2 + 1024, 0);

    // SAFETY: The struct holds integers and raw pointers, for which zero is valid. Zero
    // `ext_flags` ask for no end mark.
    let mut options: lzma_options_lzma = unsafe { mem::zeroed() };
    // SAFETY: `options` is valid for writes.
    let failed = unsafe { liblzma_sys::lzma_lzma_preset(&mut options, PRESET) };
    ensure!(failed == 0, "liblzma lacks preset {PRESET}");
    options.dict_size = plain
        .len()
        .clamp(SMALLEST_DICTIONARY as usize, DICTIONARY as usize) as u32;
    let filters = [
        (FILTER_LZMA1_EXTENDED, ptr::from_mut(&mut options).cast()),
        (LZMA_VLI_UNKNOWN, ptr::null_mut()),
    ]
    .map(|(id, options)| lzma_filter { id, options });
    // SAFETY: The chain is terminated and its options outlive the call. Each buffer is passed with
    // its own length, and `len` is within the output.
    let status = unsafe {
        liblzma_sys::lzma_raw_buffer_encode(
            filters.as_ptr(),
            ptr::null(),
            plain.as_ptr(),
            plain.len(),
            stream.as_mut_ptr(),
            &mut len,
            stream.len(),
        )
    };
    ensure!(status == LZMA_OK, "liblzma failed with status {status}");
    stream.truncate(len);
    Ok(stream)
}
