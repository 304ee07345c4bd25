// SPDX-License-Identifier: GPL-2.0

//! The module's format code and decoders, built for the host.

#[path = "../codec/mod.rs"]
pub mod codec;
pub mod env;
#[path = "../format/mod.rs"]
pub mod format;
