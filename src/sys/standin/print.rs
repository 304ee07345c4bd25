// SPDX-License-Identifier: GPL-2.0

//! Messages for the kernel's log, and panics.

use core::arch::asm;
use core::fmt::{self, Write};

use crate::c;

/// A C string on the stack. What does not fit is cut.
///
/// # Invariants
///
/// The last byte is NUL, and `len` does not pass it.
struct Text {
    bytes: [u8; Self::MAX + 1],
    len: usize,
}

impl Text {
    const MAX: usize = 255;

    fn of(arguments: fmt::Arguments<'_>) -> Self {
        let mut text = Self {
            bytes: [0; Self::MAX + 1],
            len: 0,
        };
        // Whatever was written before a failure is still worth showing.
        let _ = text.write_fmt(arguments);
        text
    }
}

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (to, from) in self.bytes[self.len..Self::MAX].iter_mut().zip(text.bytes()) {
            *to = from;
            self.len += 1;
        }
        Ok(())
    }
}

pub fn info(arguments: fmt::Arguments<'_>) {
    // SAFETY: By the invariant, this is a C string.
    unsafe { c::zrofs_standin_pr_info(Text::of(arguments).bytes.as_ptr()) }
}

/// Logs a message after the module's name.
#[macro_export]
macro_rules! pr_info {
    ($($arguments:tt)*) => { $crate::print::info(::core::format_args!($($arguments)*)) };
}

/// Ends in an oops, as `BUG()` does. objtool knows no C function of ours not to return.
#[panic_handler]
fn panic(cause: &core::panic::PanicInfo<'_>) -> ! {
    // SAFETY: By the invariant, this is a C string.
    unsafe { c::zrofs_standin_pr_emerg(Text::of(format_args!("{cause}")).bytes.as_ptr()) };
    // SAFETY: The kernel never resumes its own code after an undefined instruction.
    unsafe {
        #[cfg(CONFIG_X86_64)]
        asm!("ud2", options(noreturn, nostack));
        #[cfg(any(CONFIG_ARM, CONFIG_ARM64))]
        asm!("udf #0", options(noreturn, nostack));
        #[cfg(CONFIG_RISCV)]
        asm!("unimp", options(noreturn, nostack));
    }
}
