// SPDX-License-Identifier: GPL-2.0

//! Raw NAND dumps, in which each page comes with its spare bytes. The error-correcting codes there
//! are not applied.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | which bytes of a raw page are data, and the dump without the others |
//! | `detect` | tells a dump and its layout from the bytes |

mod detect;
mod layout;

pub use detect::{detect, is_ruled_out, SAMPLE};
pub use layout::{Nand, NandLayout};

pub const NAME: &str = "NAND dump";

/// Why an image in a dump is not believed.
pub const UNKNOWN: &str = "this looks like a raw NAND dump, in no layout that zrofs can tell";
