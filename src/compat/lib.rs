// SPDX-License-Identifier: GPL-2.0

//! The paths and functions that version 0.1.0 of this package exported, over the `zrofs-image`
//! library. Programs that were written against them keep working. New ones use that library.
//!
//! | Here | There |
//! |---|---|
//! | `image::Image` | `ImageReader`, or `inodes::Inodes` |
//! | `walk` | `inodes` |
//! | `device`, `library`, `source` | `source`, where `Storage` is `ReadAt` |
//! | `codec`, `env`, `format`, `plan`, `scan` | the same names |

#![deprecated(note = "use the zrofs-image crate")]
#![allow(deprecated)]

pub mod format;
pub mod image;
pub mod scan;
pub mod walk;

pub use zrofs_image::env;

/// The read planner.
pub mod plan {
    pub use zrofs_image::plan::*;

    /// Its tuning values, and those that it has done without since.
    pub mod tuning {
        pub use zrofs_image::plan::tuning::*;

        pub const DENSE_FAULTS_SHARE: u64 = 8;
        pub const STREAM_START: u64 = 128 << 10;
    }
}

/// The decoders.
pub mod codec {
    pub use zrofs_image::codec::*;
    pub use zrofs_image::format::{Error, Result};
}

/// A run of bytes that may hold an image.
pub mod device {
    pub use zrofs_image::source::{Device, ReadAt as Storage};
}

/// Crates in place of the kernel's decoders.
pub mod library {
    pub use zrofs_image::source::HostLibrary;
}

/// An image's bytes, as stored and as decoded.
pub mod source {
    pub use zrofs_image::source::{Chunk, Device, HostSource};
}
