// SPDX-License-Identifier: GPL-2.0

//! Formats that hold a disk. Each says where the disk's bytes are, and this file makes a tree of
//! that: a root, and in that the one file `disk.img`.

use super::{
    Attributes, DirEntry, Error, Extent, Fact, FactSink, Flow, Format, Holds, Kind, Options,
    Result, Signature, Sink, Source, Summary,
};

/// The name of the file that shows the disk.
pub const NAME: &str = "disk.img";

const ROOT: u64 = 1;
const DISK: u64 = 2;
const SECTOR: u32 = 512;

/// A format that holds a disk. Whatever implements this is a [`Format`].
pub trait DiskFormat: Sized + Send + Sync {
    /// What `format=` calls it.
    const NAME: &'static str;

    /// How a search finds it inside a file.
    const SIGNATURES: &'static [Signature];

    /// Validates the header, in time that does not grow with the image. Gives [`Error::Foreign`]
    /// if the image is not of this format.
    fn open(source: &impl Source) -> Result<Self>;

    /// The disk's length, and the room that it takes.
    fn disk(&self) -> &Disk;

    /// What tells this image from others.
    fn identity(&self) -> Identity;

    /// See [`Format::expected_len`].
    fn expected_len(&self) -> u64 {
        self.disk().stored
    }

    /// See [`Format::stored_len`].
    fn stored_len(&self, _source: &impl Source) -> Result<u64> {
        Ok(self.expected_len())
    }

    /// Lists the disk's extents without gaps, from the one that holds `offset` to the last.
    fn map(&self, source: &impl Source, offset: u64, sink: &mut dyn Sink<Extent>) -> Result;

    /// See [`Format::facts`]. The disk's size is told after these.
    fn facts(&self, tell: FactSink<'_>);
}

/// The fields of a [`Summary`] in which disks differ.
pub struct Identity {
    /// See [`Summary::magic`].
    pub magic: u32,
    /// See [`Summary::unit_size`].
    pub unit_size: u32,
    /// See [`Summary::uuid`].
    pub uuid: [u8; 16],
    /// See [`Summary::algorithm`].
    pub algorithm: Option<&'static str>,
}

/// How a sparse image has a run of its disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Run {
    /// Byte by byte.
    Stored,
    /// As a short pattern that repeats.
    Filled,
    /// Not at all. `disk.img` shows zeros there.
    Skipped,
}

/// A disk, as `stat` and `statfs` see it.
pub struct Disk {
    /// Its length.
    pub size: u64,
    /// About how many bytes of the image it takes.
    pub stored: u64,
    /// Whether those are compressed.
    pub compressed: bool,
}

impl Disk {
    /// The part of a summary that is the same for every such format.
    pub fn summary(&self) -> Summary {
        Summary {
            root: ROOT,
            block_size: SECTOR,
            blocks: self.sectors(),
            inodes: 2,
            name_max: 255,
            ..Summary::default()
        }
    }

    fn sectors(&self) -> u64 {
        self.stored.div_ceil(SECTOR.into())
    }

    /// See [`Format::inode`].
    pub fn inode(&self, id: u64) -> Result<Attributes> {
        match id {
            ROOT => Ok(Attributes {
                number: ROOT,
                kind: Kind::Directory,
                permissions: 0o555,
                links: 2,
                ..Attributes::default()
            }),
            DISK => Ok(Attributes {
                number: DISK,
                kind: Kind::File,
                permissions: 0o444,
                links: 1,
                size: self.size,
                sectors: self.sectors(),
                compressed: self.compressed,
                ..Attributes::default()
            }),
            _ => Err(Error::Corrupt("no such inode")),
        }
    }
}

/// See [`Format::read_dir`].
pub fn read_dir(position: u64, sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>) -> Result {
    if position == 0 {
        sink(&DirEntry {
            name: NAME.as_bytes(),
            id: DISK,
            number: DISK,
            kind: Some(Kind::File),
            next: 1,
        })?;
    }
    Ok(())
}

/// See [`Format::lookup`].
pub fn lookup(name: &[u8]) -> Option<u64> {
    (name == NAME.as_bytes()).then_some(DISK)
}

/// The id of the only directory.
pub fn root() -> u64 {
    ROOT
}

impl<D: DiskFormat> Format for D {
    const NAME: &'static str = <D as DiskFormat>::NAME;

    const SIGNATURES: &'static [Signature] = <D as DiskFormat>::SIGNATURES;

    const HOLDS: Holds = Holds::Disk;

    type Node = ();

    fn open(source: &impl Source, _options: &Options) -> Result<Self> {
        DiskFormat::open(source)
    }

    fn summary(&self) -> Summary {
        let identity = self.identity();
        Summary {
            magic: identity.magic,
            unit_size: identity.unit_size,
            uuid: identity.uuid,
            algorithm: identity.algorithm,
            ..self.disk().summary()
        }
    }

    fn expected_len(&self) -> u64 {
        DiskFormat::expected_len(self)
    }

    fn stored_len(&self, source: &impl Source) -> Result<u64> {
        DiskFormat::stored_len(self, source)
    }

    fn inode(&self, _source: &impl Source, id: u64) -> Result<(Attributes, ())> {
        Ok((self.disk().inode(id)?, ()))
    }

    fn map(
        &self,
        source: &impl Source,
        (): &(),
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        DiskFormat::map(self, source, offset, sink)
    }

    fn read_dir(
        &self,
        _source: &impl Source,
        (): &(),
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        read_dir(position, sink)
    }

    fn lookup(&self, _source: &impl Source, (): &(), name: &[u8]) -> Result<Option<u64>> {
        Ok(lookup(name))
    }

    fn parent(&self, _source: &impl Source, _id: u64, (): &()) -> Result<u64> {
        Ok(root())
    }

    fn facts(&self, tell: FactSink<'_>) {
        DiskFormat::facts(self, tell);
        tell(Fact::Number("disk size", self.disk().size));
    }
}
