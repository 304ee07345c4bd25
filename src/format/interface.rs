// SPDX-License-Identifier: GPL-2.0

//! What a format must answer.

use core::fmt;

use super::{Attributes, DirEntry, Error, Extent, Result, Source, Unit};
use crate::env::Buffer;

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

/// Takes named facts, for `zrofs info` and `zrofs map`. A name that repeats makes a list.
pub type Facts<'a> = &'a mut dyn FnMut(&'static str, &dyn fmt::Display);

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
    /// Whether files may have a [fingerprint](Format::fingerprint).
    pub fingerprints: bool,
    /// Whether a compressed file may have pages that were left plain so that they can be mapped.
    pub executes_in_place: bool,
    /// The image's one algorithm, if `/proc/mounts` should show it.
    pub algorithm: Option<&'static str>,
}

/// A question about a file's clusters, as e2compr's ioctls ask it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClusterQuery {
    /// Blocks in a cluster.
    Size,
    /// Blocks in the first cluster.
    FirstSize,
    /// The method for future writes.
    Method,
    /// 1 if the cluster with this number is compressed, else 0.
    IsCompressed(u64),
    /// Whether the inode is marked as having failed to decode: 1 or 0.
    HasFailed,
    /// The sectors that the file would take uncompressed.
    UncompressedSectors,
}

/// One image format. A value is a mounted image: validated once, then shared by all readers.
///
/// [`Volume`](super::Volume) calls each method only on the kinds of inode that it names, and checks
/// what comes back.
pub trait Format: Sized + Send + Sync {
    /// What `format=` calls it.
    const NAME: &'static str;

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

    /// Whether all that directory `id` records of its parent fits the one with `parent_id` and
    /// `parent_number`, which lists it.
    fn names_parent(
        &self,
        source: &impl Source,
        id: u64,
        node: &Self::Node,
        (parent_id, _parent_number): (u64, u64),
    ) -> Result<bool> {
        Ok(self.parent(source, id, node)? == parent_id)
    }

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

    /// The length of what the image claims to be a digest of a file's content. It is copied to
    /// `value` if it fits.
    fn fingerprint(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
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

    /// All that a [nested](Unit::is_nested) unit decodes to, in a format that has those.
    fn decode_nested(&self, _source: &impl Source, _unit: &Unit) -> Result<Buffer<u8>> {
        Err(Error::Foreign)
    }

    /// Answers for a file or directory, in a format that has clusters.
    fn query_clusters(
        &self,
        _source: &impl Source,
        _node: &Self::Node,
        _query: ClusterQuery,
    ) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Tells of extra devices that are absent or too short.
    fn missing_devices(&self, _source: &impl Source, _warn: Warnings<'_>) {}

    /// Tells of fields that are wrong, but that reading does not need.
    fn oddities(&self, _source: &impl Source, _warn: Warnings<'_>) -> Result {
        Ok(())
    }

    /// Verifies the checksum of the whole image, in a format that has one. That reads all of it.
    fn verify(&self, _source: &impl Source, _crc: RunningCrc<'_>) -> Result {
        Ok(())
    }

    /// Tells `version`, `byte order`, each `codec`, each `feature`, and whatever else is known.
    fn describe(&self, facts: Facts<'_>);

    /// Tells how a file is laid out, where the format has more than one way.
    fn describe_node(&self, _node: &Self::Node, _facts: Facts<'_>) {}
}
