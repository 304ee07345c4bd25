// SPDX-License-Identifier: GPL-2.0

//! How to scan.

use super::wrappers::Nand;
use crate::format::{Flow, Options};
use crate::source::Device;

/// How to scan.
#[derive(Default)]
pub struct Settings<'a> {
    /// What candidates are opened with. Only images of its `format` are listed, if it has one.
    pub options: Options,
    /// The extra devices that candidates are opened with.
    pub devices: &'a [Device],
    /// The other pieces of a sparse image. Where two have the same block, the later one counts.
    pub pieces: &'a [Device],
    /// Where the spare bytes of a raw NAND dump are.
    pub nand: Nand,
    /// Reads what a sparse image skips as zeros, and a lost block of UBI as erased flash.
    pub unverified: bool,
    /// Lists a disk format's image itself, and not what is on its disk.
    pub keep_disks: bool,
    /// Also lists the images among the files of other images, and those in streams and archives that
    /// no header points to. The latter are otherwise opened only where nothing else is found.
    pub all: bool,
    /// Is told, now and then, how much of the file is done. It may end the search there.
    pub progress: Option<&'a dyn Fn(u64) -> Flow>,
}
