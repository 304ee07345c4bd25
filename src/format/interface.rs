// SPDX-License-Identifier: GPL-2.0

//! What a format must answer.

use core::fmt;

use super::{Attributes, DirEntry, Extent, FactSink, Holds, Result, Signature, Source, Unit};

/// Whether a listing goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Give the next item.
    Continue,
    /// Stop here, successfully.
    Stop,
}

/// Takes the items of a listing, one by one.
pub trait Sink<T: ?Sized>: FnMut(&T) -> Result<Flow> {}
impl<T: ?Sized, F: FnMut(&T) -> Result<Flow>> Sink<T> for F {}

/// Takes a phrase for each thing that is amiss, but does not keep the image from mounting.
pub type Warnings<'a> = &'a mut dyn FnMut(&dyn fmt::Display);

/// Takes more bytes, and gives the CRC-32 of all that it has taken.
pub type RunningCrc<'a> = &'a mut dyn FnMut(&[u8]) -> u32;

/// The mount options that formats look at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// Tries only this format.
    pub format: Option<&'static str>,
    /// The block size, for a format that does not record it.
    pub block_size: Option<u32>,
    /// How many extra devices were given.
    pub extra_devices: u16,
}

/// What holds for a whole image. Where the format has a C driver, the `statfs` values are its.
#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    /// The id of the root directory.
    pub root: u64,
    /// `f_type`.
    pub magic: u32,
    /// `f_bsize`, a power of two.
    pub block_size: u32,
    /// `f_blocks`.
    pub blocks: u64,
    /// `f_bfree`.
    pub free_blocks: u64,
    /// `f_bavail`.
    pub available_blocks: u64,
    /// `f_files`.
    pub inodes: u64,
    /// `f_ffree`.
    pub free_inodes: u64,
    /// `f_namelen`.
    pub name_max: u32,
    /// What a typical full unit decodes to.
    pub unit_size: u32,
    /// Stored or derived; never all zeros.
    pub uuid: [u8; 16],
    /// The volume's name, padded with NULs.
    pub label: [u8; 16],
    /// Whether the format can store xattrs.
    pub xattrs: bool,
    /// Whether the format can store POSIX ACLs.
    pub acls: bool,
    /// Whether files may have a [fingerprint](super::Volume::fingerprint).
    pub fingerprints: bool,
    /// Whether a compressed file may have pages that were left plain so that they can be mapped.
    pub executes_in_place: bool,
    /// The image's one algorithm, if `/proc/mounts` should show it.
    pub algorithm: Option<&'static str>,
}

/// A look at something that reading the image does not need.
pub enum Audit<'a> {
    /// Tell of extra devices that are absent or too short.
    Devices(Warnings<'a>),
    /// Tell of fields that are wrong, in time that does not grow with the image.
    Fields(Warnings<'a>),
    /// Verify the checksum of the whole image. That reads all of it.
    Checksum(RunningCrc<'a>),
}

/// One image format. A value is a mounted image: validated once, then shared by all readers.
///
/// [`Volume`](super::Volume) calls each method only on the kinds of inode that it names, and checks
/// what comes back.
pub trait Format: Sized + Send + Sync {
    /// What `format=` calls it.
    const NAME: &'static str;

    /// Other names that users may give it.
    const ALIASES: &'static [&'static str] = &[];

    /// How a search finds it inside a file.
    const SIGNATURES: &'static [Signature];

    /// What its images hold. A format that holds a disk implements
    /// [`DiskFormat`](super::disk::DiskFormat), which sets this.
    const HOLDS: Holds = Holds::Files;

    /// What the format remembers of an inode, beside its attributes.
    type Node: Send + Sync;

    /// Validates the superblock, in time that does not grow with the image. Gives
    /// [`Error::Foreign`](super::Error::Foreign) if the image is not of this format.
    fn open(source: &impl Source, options: &Options) -> Result<Self>;

    /// What holds for the whole image.
    fn summary(&self) -> Summary;

    /// How many bytes the main device should have, or 0 if the image does not say.
    fn expected_len(&self) -> u64 {
        0
    }

    /// Where the image ends in a longer file, or 0 if that cannot be told. This may read much of it.
    fn stored_len(&self, _source: &impl Source) -> Result<u64> {
        Ok(self.expected_len())
    }

    /// Reads an inode. `id` is stable across mounts, and may be forged.
    fn inode(&self, source: &impl Source, id: u64) -> Result<(Attributes, Self::Node)>;

    /// Lists the extents of a file or symlink without gaps, from the one that holds `offset` to the
    /// last. `offset` is below the size.
    fn map(
        &self,
        source: &impl Source,
        node: &Self::Node,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result;

    /// Lists a directory from `position`: 0, an entry's `next`, or any number that a user made up.
    fn read_dir(
        &self,
        source: &impl Source,
        node: &Self::Node,
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result;

    /// The id that `name` has in a directory.
    fn lookup(&self, source: &impl Source, node: &Self::Node, name: &[u8]) -> Result<Option<u64>>;

    /// The id of the parent of a directory other than the root.
    fn parent(&self, source: &impl Source, id: u64, node: &Self::Node) -> Result<u64>;

    /// Lists the full names of an inode's xattrs, such as `user.mime_type`.
    fn list_xattrs(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _sink: &mut dyn Sink<[u8]>,
    ) -> Result {
        Ok(())
    }

    /// The length of an xattr's value, which is copied to `value` if it fits. An ACL comes in the
    /// form that `getxattr(2)` gives it.
    fn get_xattr(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _name: &[u8],
        _value: &mut [u8],
    ) -> Result<Option<usize>> {
        Ok(None)
    }

    /// Lists the shared units that come after the one with this file's tail. A reader that takes
    /// the files in the order they were packed wants them next.
    fn following_units(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _sink: &mut dyn Sink<Unit>,
    ) -> Result {
        Ok(())
    }

    /// Takes the look that `audit` asks for, if the format has anything of that kind.
    fn audit(&self, _source: &impl Source, _audit: Audit<'_>) -> Result {
        Ok(())
    }

    /// Tells the version, the byte order, each codec, each feature, and whatever else is known.
    fn facts(&self, tell: FactSink<'_>);

    /// Tells how a file is laid out, where the format has more than one way.
    fn node_facts(&self, _node: &Self::Node, _tell: FactSink<'_>) {}
}
