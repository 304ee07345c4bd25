// SPDX-License-Identifier: GPL-2.0

//! The magic numbers, and the search for all of them at once.

use std::sync::LazyLock;

use aho_corasick::{packed, AhoCorasick};

/// How many bytes from a magic on are at hand when it is examined, unless the device ends first.
pub const LOOKAHEAD: usize = 512;

/// What a magic number may belong to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Magic {
    Squashfs,
    StreamedSquashfs,
    Cramfs,
    Erofs,
    Ext2,
    Lofi,
    Simg,
    Cloop,
    Ubi,
    UImage,
    Gpt,
    Sif,
}

/// Four bytes each: the vector search looks at no more, and fewer would often match by chance.
const MAGICS: [(&[u8; 4], Magic); 26] = [
    (b"hsqs", Magic::Squashfs),
    (b"sqsh", Magic::Squashfs),
    (b"shsq", Magic::Squashfs),
    (b"qshs", Magic::Squashfs),
    (b"hsqt", Magic::Squashfs),
    (b"tqsh", Magic::Squashfs),
    (b"zlqs", Magic::Squashfs),
    (b"sqlz", Magic::Squashfs),
    (b"HSQS", Magic::StreamedSquashfs),
    (b"\x45\x3d\xcd\x28", Magic::Cramfs),
    (b"\x28\xcd\x3d\x45", Magic::Cramfs),
    (b"\xe2\xe1\xf5\xe0", Magic::Erofs),
    // ext2's has two bytes. The volume's state follows it.
    (b"\x53\xef\x00\x00", Magic::Ext2),
    (b"\x53\xef\x01\x00", Magic::Ext2),
    (b"\x53\xef\x02\x00", Magic::Ext2),
    (b"\x53\xef\x03\x00", Magic::Ext2),
    (b"\x53\xef\x04\x00", Magic::Ext2),
    (b"\x53\xef\x05\x00", Magic::Ext2),
    (b"gzip", Magic::Lofi),
    (b"lzma", Magic::Lofi),
    (b"\x3a\xff\x26\xed", Magic::Simg),
    (b"#V2.", Magic::Cloop),
    (b"UBI#", Magic::Ubi),
    (b"\x27\x05\x19\x56", Magic::UImage),
    (b"EFI ", Magic::Gpt),
    (b"SIF_", Magic::Sif),
];

enum Searcher {
    Vector(packed::Searcher),
    /// For a CPU that lacks the instructions.
    Automaton(AhoCorasick),
}

static SEARCHER: LazyLock<Searcher> = LazyLock::new(|| {
    let patterns = MAGICS.map(|(pattern, _)| pattern);
    match packed::Searcher::new(patterns) {
        Some(searcher) => Searcher::Vector(searcher),
        None => Searcher::Automaton(AhoCorasick::new(patterns).expect("the patterns are few")),
    }
});

/// The first magic in `bytes`, and where it is.
pub fn find(bytes: &[u8]) -> Option<(usize, Magic)> {
    let found = match &*SEARCHER {
        Searcher::Vector(searcher) => searcher.find(bytes),
        Searcher::Automaton(searcher) => searcher.find(bytes),
    }?;
    Some((found.start(), MAGICS[found.pattern().as_usize()].1))
}

impl Magic {
    /// The format whose magic this is and how far before it the image starts, unless the `bytes`
    /// from the magic on rule that out. This spares most chance matches a trial.
    pub fn candidate(self, bytes: &[u8]) -> Option<(&'static str, u64)> {
        let blank = |range: std::ops::Range<usize>| bytes.get(range).is_some_and(is_blank);
        match self {
            Self::Squashfs => {
                let major = bytes.get(28..30)?;
                matches!(major, [1..=4, 0] | [0, 1..=4]).then_some(("squashfs", 0))
            }
            Self::StreamedSquashfs => blank(4..96).then_some(("squashfs", 0)),
            Self::Cramfs => Some(("cramfs", cramfs_padding(bytes)?)),
            Self::Erofs => matches!(bytes.get(12)?, 9..=16).then_some(("erofs", 1024)),
            Self::Ext2 => {
                // Each backup of the superblock names its group.
                let plausible = matches!(bytes.get(20..24)?, [0 | 1, 0, 0, 0]) && blank(34..36);
                plausible.then_some(("e2compr", 1080))
            }
            Self::Lofi => {
                let segment_size = u32::from_be_bytes(*bytes.get(36..)?.first_chunk()?);
                let plausible = matches!(bytes[4], 0 | b'-') && segment_size.is_power_of_two();
                plausible.then_some(("lofi", 0))
            }
            Self::Simg => (bytes.get(4..6)? == [1, 0]).then_some(("simg", 0)),
            Self::Cloop => bytes.starts_with(b"#V2.0").then_some(("cloop", 10)),
            Self::Ubi | Self::UImage | Self::Gpt | Self::Sif => None,
        }
    }
}

pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// The room for a boot sector before a cramfs superblock, which the root's entries give away.
fn cramfs_padding(superblock: &[u8]) -> Option<u64> {
    const BOOT_SECTOR: u32 = 512;
    let (mode, last) = (
        superblock.get(64..66)?,
        *superblock.get(72..)?.first_chunk()?,
    );
    let (kind, words) = match superblock[0] {
        0x45 => (mode[1] >> 4, u32::from_le_bytes(last) >> 6),
        _ => (mode[0] >> 4, u32::from_be_bytes(last) & 0x3ff_ffff),
    };
    let padding = if words * 4 > BOOT_SECTOR {
        BOOT_SECTOR
    } else {
        0
    };
    (kind == crate::format::Kind::Directory as u8).then_some(padding.into())
}
