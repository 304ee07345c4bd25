// SPDX-License-Identifier: GPL-2.0

//! What may lie around an image. A wrapper only turns one run of bytes into named others, so
//! wrappers nest without knowing each other.
//!
//! | Module | Job |
//! |---|---|
//! | `interface` | what a wrapper must answer |
//! | `region` | a part of a device that a header describes |
//! | `whole` | files that are only named: programs, archives and other filesystems |
//! | `avm`, `gpt`, `mbr`, `sif`, `ubi`, `uimage` | one wrapper each |

mod avm;
mod gpt;
mod interface;
mod mbr;
mod region;
mod sif;
mod ubi;
mod uimage;
mod whole;

use crate::format::Foreign;
pub use interface::{Cost, Sighting, Sign, Wrapper};
pub use region::Region;

/// The table of wrappers.
pub static WRAPPERS: &[Wrapper] = &[
    avm::WRAPPER,
    gpt::WRAPPER,
    mbr::WRAPPER,
    sif::WRAPPER,
    ubi::WRAPPER,
    uimage::WRAPPER,
    whole::wrapper("AppImage", Foreign::AppImage),
    whole::wrapper("ELF", Foreign::Elf),
    whole::wrapper("FAT", Foreign::Fat),
    whole::wrapper("ISO 9660", Foreign::Iso),
    whole::wrapper("tar", Foreign::Tar),
    whole::wrapper("zip", Foreign::Zip),
];
