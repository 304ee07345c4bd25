// SPDX-License-Identifier: GPL-2.0

//! zrofs: compressed read-only images, decoded straight into the page cache.
//!
//! Imports run one way: `fs` -> `read` -> `format` -> `codec`. Only `fs` and `read` use `sys`.

// The kernel's own minimum is older than ours, which `Cargo.toml` states.
#![allow(clippy::incompatible_msrv)]

// These three are also the host's library, which exports, and uses, more of them than the module.
#[allow(dead_code, unreachable_pub, unused_imports)]
mod codec;
#[allow(dead_code, unreachable_pub)]
mod error;
#[allow(dead_code, unreachable_pub, unused_imports)]
mod format;

mod fs;
mod read;
mod sys;

use kernel::prelude::*;
use sys::env;

module! {
    type: Zrofs,
    name: "zrofs",
    description: "Compressed read-only images: SquashFS, EROFS, cramfs, e2compr, lofi, simg and cloop",
    license: "GPL",
    alias: ["fs-zrofs"],
}

type Zrofs = sys::vfs::Registration<fs::Mount>;
