// SPDX-License-Identifier: GPL-2.0

//! 64-bit division on 32-bit ARM, which the kernel leaves out of its run-time library.

// The EABI returns the quotient in r0:r1 and the remainder in r2:r3. `div64_u64_rem` takes the same
// arguments, and on the stack the address for the remainder.
core::arch::global_asm!(
    ".pushsection .text",
    ".globl __aeabi_uldivmod",
    ".type __aeabi_uldivmod, %function",
    ".p2align 2",
    "__aeabi_uldivmod:",
    ".fnstart",
    ".save {{r4, lr}}",
    "push {{r4, lr}}",
    ".pad #16",
    "sub sp, sp, #16",
    "add r4, sp, #8",
    "str r4, [sp]",
    "bl div64_u64_rem",
    "ldrd r2, r3, [sp, #8]",
    "add sp, sp, #16",
    "pop {{r4, pc}}",
    ".fnend",
    ".size __aeabi_uldivmod, . - __aeabi_uldivmod",
    ".popsection",
);
