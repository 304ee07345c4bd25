// SPDX-License-Identifier: GPL-2.0

//! Our decoders behind a C function, with no `std`, to be built as the kernel builds them.

#![no_std]
#![allow(dead_code, unused_imports)]

#[path = "../../src/codec/mod.rs"]
mod codec;
#[path = "../../src/error.rs"]
mod error;

use codec::{Codec, Decode, Decoders, Library, Until};
use error::{Error, Result};

extern "C" {
    fn malloc(size: usize) -> *mut u8;
    fn abort() -> !;
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // SAFETY: It has no preconditions.
    unsafe { abort() }
}

mod env {
    pub type SystemError = ();

    pub fn describe((): SystemError) -> &'static str {
        ""
    }

    /// Never freed: the decoders last as long as the process.
    #[derive(Default)]
    pub struct Buffer<T: 'static>(&'static mut [T]);

    impl<T: Default> Buffer<T> {
        pub fn new(len: usize) -> Option<Self> {
            // SAFETY: The allocation holds `len` values, and each is written before the slice exists.
            unsafe {
                let items = crate::malloc(len * size_of::<T>()).cast::<T>();
                assert!(!items.is_null());
                (0..len).for_each(|index| items.add(index).write(T::default()));
                Some(Self(core::slice::from_raw_parts_mut(items, len)))
            }
        }
    }

    impl<T> core::ops::Deref for Buffer<T> {
        type Target = [T];

        fn deref(&self) -> &[T] {
            self.0
        }
    }

    impl<T> core::ops::DerefMut for Buffer<T> {
        fn deref_mut(&mut self) -> &mut [T] {
            self.0
        }
    }
}

struct NoLibrary;

impl Decode for NoLibrary {
    fn decode(&mut self, codec: Codec, _: &[u8], _: &mut [u8], _: Until) -> Result<usize> {
        Err(Error::Unsupported(codec.name()))
    }
}

impl Library for NoLibrary {
    fn provides(_: Codec) -> bool {
        false
    }
}

/// In the order of `enum codec` in `kernel.c`.
const CODECS: [Codec; 3] = [
    Codec::Zlib,
    Codec::Deflate,
    Codec::Lzma { properties: 0x5d },
];

/// See `decoder` in `kernel.c`.
///
/// # Safety
///
/// The two buffers are valid and distinct, and one thread calls at a time.
#[no_mangle]
pub unsafe extern "C" fn our_decode(
    codec: u32,
    partial: bool,
    input: *const u8,
    input_len: usize,
    output: *mut u8,
    output_len: usize,
) -> isize {
    static mut DECODERS: Option<Decoders<NoLibrary>> = None;
    // SAFETY: The caller's promises.
    let (decoders, input, output) = unsafe {
        (
            &mut *core::ptr::addr_of_mut!(DECODERS),
            core::slice::from_raw_parts(input, input_len),
            core::slice::from_raw_parts_mut(output, output_len),
        )
    };
    let until = if partial {
        Until::OutputFull
    } else {
        Until::StreamEnd
    };
    decoders
        .get_or_insert_with(|| Decoders::new(NoLibrary))
        .decode(CODECS[codec as usize], input, output, until)
        .map_or(-1, |len| len as isize)
}
