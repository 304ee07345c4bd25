// SPDX-License-Identifier: GPL-2.0

//! What a format says of itself before any image is open: its names, how a search finds it, and
//! what it holds.

/// A format's entry in [`Volume::DECLARATIONS`](super::Volume::DECLARATIONS).
#[derive(Clone, Copy)]
pub struct Declaration {
    /// What `format=` calls it.
    pub name: &'static str,
    /// Other names that users may give it.
    pub aliases: &'static [&'static str],
    /// How a search finds it inside a file.
    pub signatures: &'static [Signature],
    /// What its images hold.
    pub holds: Holds,
}

/// Bytes by which a search finds an image, wherever it starts.
#[derive(Clone, Copy)]
pub struct Signature {
    /// Any of these. They have four bytes each: a vector search looks at no more, and fewer would
    /// often match by chance.
    pub magics: &'static [[u8; 4]],
    /// Takes the bytes from a magic on, up to [`LOOKAHEAD`](Self::LOOKAHEAD) of them, and tells how
    /// far before the magic the image starts. `None` rules the match out, which spares most chance
    /// matches an attempt to open them.
    pub lead: fn(&[u8]) -> Option<u64>,
}

impl Signature {
    /// How many bytes from a magic on are at hand, unless the file ends first.
    pub const LOOKAHEAD: usize = 512;
}

/// What the images of a format hold.
#[derive(Clone, Copy)]
pub enum Holds {
    /// A tree of files.
    Files,
    /// A disk, which is shown as the one file `disk.img`. A search goes on inside it.
    Disk,
}

impl Declaration {
    /// Whether its images hold a disk, and not a tree of files.
    pub fn holds_disk(&self) -> bool {
        matches!(self.holds, Holds::Disk)
    }
}
