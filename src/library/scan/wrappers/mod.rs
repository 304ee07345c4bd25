// SPDX-License-Identifier: GPL-2.0

//! What may lie around an image. A wrapper only turns one run of bytes into named others, so
//! wrappers nest without knowing each other.
//!
//! | Module | Job |
//! |---|---|
//! | `interface` | what a wrapper must answer |
//! | `region`, `checksum` | a part of a device that a header describes, and its checksum |
//! | `packing`, `archive` | what the streams share, and what the archives do |
//! | `stream`, `tar`, `zip` | the wrappers of downloads |
//! | `android`, `gpt`, `mbr`, `sif`, `ubi` | partitions, objects and volumes |
//! | `avm`, `fit`, `uimage` | the headers of firmware |
//! | `nand`, `swapped` | dumps of flash. Nothing marks them, so they have no row in the table |
//! | `fat`, `whole` | filesystems and programs that store an image as it is |
//! | `unread` | images that zrofs only lists |

mod android;
mod archive;
mod avm;
mod checksum;
mod fat;
mod fit;
mod gpt;
mod interface;
mod mbr;
pub mod nand;
mod packing;
mod region;
mod sif;
mod stream;
pub mod swapped;
mod tar;
mod ubi;
mod uimage;
mod unread;
mod whole;
mod zip;

use crate::codec::Codec;
use crate::format::{foreign, Error, Foreign, Location, Result, Source, Unit, Volume};
use crate::source::Device;
pub use interface::{
    Bytes, Cost, Inner, Reading, Searcher, Sighting, Sign, Unread, Wrapper, SMALLEST_IMAGE,
};
pub use nand::{Nand, NandLayout};
pub use region::{name_in, Region};

/// The name of the wrapper that has checksums for what it stores as it is.
pub const ZIP: &str = zip::WRAPPER.name;

/// The name of the archive that stores each member in one piece.
pub const TAR: &str = tar::WRAPPER.name;

/// The table of wrappers. Of those that a device starts as, the first counts.
pub static WRAPPERS: &[Wrapper] = &[
    android::WRAPPER,
    avm::GAP,
    avm::HEADER,
    fit::WRAPPER,
    gpt::WRAPPER,
    sif::WRAPPER,
    ubi::WRAPPER,
    uimage::WRAPPER,
    stream::BZIP2,
    stream::GZIP,
    stream::LZ4,
    stream::XZ,
    stream::ZSTD,
    tar::WRAPPER,
    zip::WRAPPER,
    unread::BOOT,
    unread::BTRFS,
    unread::DWARFS,
    unread::EXFAT,
    unread::EXT4,
    unread::F2FS,
    unread::JFFS2,
    unread::NTFS,
    unread::PAYLOAD,
    unread::UBIFS,
    unread::VIRTUAL_DISK,
    unread::XFS,
    fat::WRAPPER,
    mbr::WRAPPER,
    whole::ISO,
    whole::wrapper("AppImage", Foreign::AppImage),
    whole::wrapper("ELF", Foreign::Elf),
    stream::LZMA,
];

/// The bytes that tell what a device or a region starts as. The mark of ISO 9660 lies furthest in.
pub const HEAD_LEN: usize = 0x8006;

/// The wrapper that starts with `head`, of those that are known by their start.
pub fn starting(head: &[u8]) -> Option<&'static Wrapper> {
    let kind = Foreign::identify(&Head(head));
    WRAPPERS.iter().find(|wrapper| match wrapper.sign {
        Sign::Start(own) => Some(own) == kind,
        Sign::Head(is_start) => is_start(head),
        Sign::Packed { is_start, .. } => is_start(head, kind),
        Sign::Anywhere { .. } | Sign::Refused(_) => false,
    })
}

/// Whether an image that opens at `offset` of `file`, and has `len` bytes, may still need a search
/// to be read right.
pub fn may_mislead(file: &Device, offset: u64, len: Option<u64>, nand: &Nand) -> Result<bool> {
    let mut head = vec![0; file.size().min(HEAD_LEN as u64) as usize];
    if offset != 0 && file.salvage(&mut head, 0)?.is_none() {
        let geometry = head
            .get(android::GEOMETRY_AT as usize..)
            .unwrap_or_default();
        if geometry.starts_with(android::GEOMETRY_MARK)
            || head.starts_with(foreign::UBI.bytes)
            || starts_a_disk(&head)
            || starting(&head).is_some_and(Wrapper::is_packed)
        {
            return Ok(true);
        }
    }
    Ok(*nand == Nand::Detect
        && offset < file.size()
        && !nand::is_ruled_out(len, &file.clone().skip(offset))
        && nand::detect(file, offset)?.is_some())
}

fn starts_a_disk(head: &[u8]) -> bool {
    let disks = Volume::DECLARATIONS.iter().filter(|it| it.holds_disk());
    let mut magics = disks.flat_map(|it| it.signatures).flat_map(|it| it.magics);
    magics.any(|magic| head.starts_with(magic))
}

/// The first bytes of a device, for [`Foreign::identify`].
struct Head<'a>(&'a [u8]);

impl<'a> Source for Head<'a> {
    type Chunk = &'a [u8];

    fn size(&self, _device: u16) -> Option<u64> {
        Some(self.0.len() as u64)
    }

    fn stored(&self, at: Location) -> Result<&'a [u8]> {
        let rest = self
            .0
            .get(usize::try_from(at.offset).unwrap_or(usize::MAX)..);
        rest.filter(|it| !it.is_empty()).ok_or(Error::Truncated)
    }

    fn decoded(&self, _unit: &Unit, _offset: u32) -> Result<(&'a [u8], u32)> {
        Err(Error::Foreign)
    }

    fn supports(&self, _codec: Codec) -> bool {
        false
    }
}
