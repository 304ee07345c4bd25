// SPDX-License-Identifier: GPL-2.0

//! What a file that is no image turns out to be, so that its refusal can say what to do next.

use core::fmt;

use super::{Error, Location, Source};

/// A kind of file that people take for an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Foreign {
    /// An ELF program with an image appended.
    AppImage,
    /// Any other ELF file.
    Elf,
    /// A Singularity or Apptainer container.
    Sif,
    /// A gzip stream.
    Gzip,
    /// An xz stream.
    Xz,
    /// A Zstandard stream.
    Zstd,
    /// A bzip2 stream.
    Bzip2,
    /// A zip archive.
    Zip,
    /// A tar archive.
    Tar,
    /// An ISO 9660 filesystem.
    Iso,
    /// A FAT filesystem.
    Fat,
    /// A disk with a GUID partition table.
    Gpt,
    /// A disk with a DOS partition table.
    Mbr,
    /// Flash that UBI manages.
    Ubi,
    /// A UBIFS filesystem.
    Ubifs,
    /// What U-Boot's `mkimage` writes.
    UImage,
    /// ext2 behind a header that lets it pass for SquashFS, in a FRITZ!Box update.
    Avm,
}

/// Bytes that a kind of file has at a fixed place.
#[derive(Clone, Copy)]
pub struct Mark {
    /// How far from the file's start they are.
    pub at: u64,
    /// The bytes.
    pub bytes: &'static [u8],
}

const fn mark(at: u64, bytes: &'static [u8]) -> Mark {
    Mark { at, bytes }
}

// The marks that the host's search also looks for, anywhere in a file.

/// SIF's, which follows the line that makes the file a script.
pub const SIF: Mark = mark(32, b"SIF_MAGIC");
/// What each erase block of UBI starts with.
pub const UBI: Mark = mark(0, b"UBI#");
/// A uImage's.
pub const UIMAGE: Mark = mark(0, b"\x27\x05\x19\x56");
/// The start of AVM's dummy header.
pub const AVM: Mark = mark(0, b"sqsh\0\0\0\0\0\0\0\0\0\0\0\0");
/// GPT's, on a disk with sectors of 512 bytes.
pub const GPT: Mark = mark(512, b"EFI PART");
/// What an MBR ends with.
pub const MBR: Mark = mark(510, b"\x55\xaa");

/// The first match counts: a hybrid ISO has a partition table too, and a GPT disk has an MBR.
const MARKS: [(Mark, Foreign); 19] = [
    (mark(0, b"\x7fELF"), Foreign::Elf),
    (SIF, Foreign::Sif),
    (mark(0, b"\x1f\x8b\x08"), Foreign::Gzip),
    (mark(0, b"\xfd7zXZ\0"), Foreign::Xz),
    (mark(0, b"\x28\xb5\x2f\xfd"), Foreign::Zstd),
    // pzstd starts with a skippable frame.
    (mark(0, b"\x50\x2a\x4d\x18"), Foreign::Zstd),
    (mark(4, b"1AY&SY"), Foreign::Bzip2),
    (mark(0, b"PK\x03\x04"), Foreign::Zip),
    (UBI, Foreign::Ubi),
    (mark(0, b"\x31\x18\x10\x06"), Foreign::Ubifs),
    (UIMAGE, Foreign::UImage),
    (AVM, Foreign::Avm),
    (mark(257, b"ustar"), Foreign::Tar),
    (mark(0x8001, b"CD001"), Foreign::Iso),
    (GPT, Foreign::Gpt),
    (mark(4096, GPT.bytes), Foreign::Gpt),
    (mark(54, b"FAT1"), Foreign::Fat),
    (mark(82, b"FAT32"), Foreign::Fat),
    (MBR, Foreign::Mbr),
];

/// Where the four entries of an MBR are.
const MBR_ENTRIES: u64 = 446;

fn holds(source: &impl Source, mark: Mark) -> bool {
    let mut bytes = [0; 16];
    bytes.get_mut(..mark.bytes.len()).is_some_and(|bytes| {
        source.read(Location::main(mark.at), bytes).is_ok() && bytes == mark.bytes
    })
}

/// Any boot sector ends as an MBR does, but has code where the entries would be.
fn has_partitions(source: &impl Source) -> bool {
    source.read_array::<64>(MBR_ENTRIES).is_ok_and(|table| {
        let mut entries = table.chunks_exact(16);
        entries.clone().all(|entry| matches!(entry, [0 | 0x80, ..]))
            && entries.any(|entry| matches!(entry.get(4), Some(1..)))
    })
}

impl Foreign {
    /// Tells from a few of the first bytes. Those that cannot be read match nothing.
    #[cold]
    pub fn identify(source: &impl Source) -> Option<Self> {
        match MARKS.iter().find(|(mark, _)| holds(source, *mark))? {
            (_, Self::Elf) if holds(source, mark(8, b"AI\x02")) => Some(Self::AppImage),
            (_, Self::Mbr) if !has_partitions(source) => None,
            &(_, kind) => Some(kind),
        }
    }

    /// What a file is that was refused with `error`, unless that says more.
    #[cold]
    pub fn behind(source: &impl Source, error: Error) -> Option<Self> {
        // These may hold what looks like a damaged superblock.
        let misleads = |kind: &Self| matches!(kind, Self::Avm | Self::Gpt | Self::Mbr);
        match error {
            Error::Foreign => Self::identify(source),
            Error::Corrupt(_) | Error::Unknown(..) => Self::identify(source).filter(misleads),
            _ => None,
        }
    }

    /// What it is, with its article.
    pub fn name(self) -> &'static str {
        match self {
            Self::AppImage => "an ELF program (an AppImage)",
            Self::Elf => "an ELF program",
            Self::Sif => "a SIF container",
            Self::Gzip => "a gzip stream",
            Self::Xz => "an xz stream",
            Self::Zstd => "a zstd stream",
            Self::Bzip2 => "a bzip2 stream",
            Self::Zip => "a zip archive",
            Self::Tar => "a tar archive",
            Self::Iso => "an ISO 9660 image",
            Self::Fat => "a FAT filesystem",
            Self::Gpt => "a disk with a GPT partition table",
            Self::Mbr => "a disk with an MBR partition table",
            Self::Ubi => "a UBI image",
            Self::Ubifs => "a UBIFS filesystem",
            Self::UImage => "a U-Boot uImage",
            Self::Avm => "a filesystem behind AVM's dummy header",
        }
    }

    /// What to do with it, unless that is to search it for an image.
    pub fn remedy(self) -> Option<&'static str> {
        match self {
            Self::Gzip => Some("decompress it first, with gunzip"),
            Self::Xz => Some("decompress it first, with unxz"),
            Self::Zstd => Some("decompress it first, with unzstd"),
            Self::Bzip2 => Some("decompress it first, with bunzip2"),
            Self::Zip => Some("unpack it first, with unzip"),
            Self::Tar => Some("unpack it first, with tar -xf"),
            Self::Iso => Some("mount it with -t iso9660"),
            Self::Fat => Some("mount it with -t vfat"),
            Self::Ubifs => Some("mount its UBI volume with -t ubifs"),
            _ => None,
        }
    }
}

impl fmt::Display for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let search = "'zrofs scan' lists the images inside, and 'zrofs mount' mounts one";
        write!(
            f,
            "it is {}; {}",
            self.name(),
            self.remedy().unwrap_or(search)
        )
    }
}
