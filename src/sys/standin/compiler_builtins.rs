// SPDX-License-Identifier: GPL-2.0

//! rustc wants a crate of this name. The kernel has `memcpy` and its like, and modpost refuses a
//! module that needs any other intrinsic.

#![allow(internal_features)]
#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_builtins]
#![no_std]
