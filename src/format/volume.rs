// SPDX-License-Identifier: GPL-2.0

//! An image of any format: the probe table, and the checks that hold whatever the format.

use super::fields::Checked;
use super::{
    limits, Attributes, ClusterQuery, Data, DirEntry, Error, Extent, Facts, Flow, Format, Kind,
    Options, Result, Sink, Source, Summary, Unit,
};
use crate::env::Buffer;

/// Defines the enums over all formats, the probe, and `dispatch!`, which runs an expression on
/// whichever format is mounted.
macro_rules! formats {
    ($($feature:literal => $module:ident::$name:ident,)*) => {
        // There is one a mount, and boxing a variant could fail.
        #[allow(clippy::large_enum_variant)]
        enum AnyFormat {
            $(#[cfg(feature = $feature)] $name(super::$module::$name),)*
        }

        enum AnyNode {
            $(#[cfg(feature = $feature)] $name(<super::$module::$name as Format>::Node),)*
        }

        impl Volume {
            /// The formats in this build, in the order they are tried.
            pub const FORMATS: &'static [&'static str] =
                &[$(#[cfg(feature = $feature)] super::$module::$name::NAME,)*];

            /// The formats that this build was made without.
            pub const LEFT_OUT: &'static [&'static str] =
                &[$(#[cfg(not(feature = $feature))] $feature,)*];

            fn open_as(name: &str, source: &impl Source, options: &Options) -> Result<AnyFormat> {
                $(#[cfg(feature = $feature)]
                if name == super::$module::$name::NAME {
                    return Format::open(source, options).map(AnyFormat::$name);
                })*
                Err(Error::Foreign)
            }

            fn read_inode(&self, source: &impl Source, id: u64) -> Result<(Attributes, AnyNode)> {
                match self.format {$(
                    #[cfg(feature = $feature)]
                    AnyFormat::$name(ref format) => {
                        let (attributes, node) = format.inode(source, id)?;
                        Ok((attributes, AnyNode::$name(node)))
                    }
                )*}
            }
        }

        macro_rules! dispatch {
            ($any:expr, |$format:ident| $body:expr) => {
                match $any {
                    $(#[cfg(feature = $feature)] AnyFormat::$name(ref $format) => $body,)*
                }
            };
            ($volume:expr, $inode:expr, |$format:ident, $node:ident| $body:expr) => {
                match (&$volume.format, &$inode.node) {
                    $(#[cfg(feature = $feature)]
                    (AnyFormat::$name($format), AnyNode::$name($node)) => $body,)*
                    // An inode of another volume; there is none in a build of one format.
                    #[allow(unreachable_patterns)]
                    _ => Err(Error::Foreign),
                }
            };
        }
    };
}

// Magics at the start come first: the bytes at 1024 are file data in those formats.
formats! {
    "squashfs" => squashfs::Squashfs,
    "cramfs" => cramfs::Cramfs,
    "lofi" => lofi::Lofi,
    "erofs" => erofs::Erofs,
    "e2compr" => e2compr::E2compr,
}

/// An open image.
pub struct Volume {
    format: AnyFormat,
    /// The name of its format.
    pub name: &'static str,
    /// What holds for the whole image.
    pub summary: Summary,
}

/// An inode of a [`Volume`].
pub struct Inode {
    /// What [`Volume::inode`] takes.
    pub id: u64,
    /// What `stat` shows.
    pub attributes: Attributes,
    node: AnyNode,
}

impl Volume {
    /// Detects the format and opens the image. A failure names the format that was recognised.
    pub fn open(
        source: &impl Source,
        options: &Options,
    ) -> Result<Self, (Option<&'static str>, Error)> {
        let mut refusal = None;
        for &name in Self::FORMATS {
            if options.format.is_some_and(|wanted| wanted != name) {
                continue;
            }
            match Self::open_as(name, source, options) {
                Ok(format) => {
                    let summary = dispatch!(format, |format| format.summary());
                    return Ok(Self {
                        format,
                        name,
                        summary,
                    });
                }
                Err(Error::Foreign) => {}
                // A stale magic in a boot sector must not hide the real superblock.
                Err(error) if error.is_permanent() => {
                    refusal.get_or_insert((Some(name), error));
                }
                Err(error) => return Err((None, error)),
            }
        }
        Err(refusal.unwrap_or((None, Error::Foreign)))
    }

    /// Reads the root directory's inode.
    pub fn root(&self, source: &impl Source) -> Result<Inode> {
        let root = self.inode(source, self.summary.root)?;
        match root.attributes.kind {
            Kind::Directory => Ok(root),
            _ => Err(Error::Corrupt("the root is not a directory")),
        }
    }

    /// Reads an inode.
    pub fn inode(&self, source: &impl Source, id: u64) -> Result<Inode> {
        let (attributes, node) = self.read_inode(source, id)?;
        match (attributes.kind, attributes.size) {
            (Kind::Symlink, 0) => Err(Error::Corrupt("empty symlink")),
            (Kind::Symlink, size) if size > limits::SYMLINK => {
                Err(Error::Limit("symlink longer than 4095 bytes"))
            }
            (_, size) if size > limits::FILE => Err(Error::Limit("file size near 2^63")),
            _ => Ok(Inode {
                id,
                attributes,
                node,
            }),
        }
    }

    /// Lists the extents of a file or symlink, from the one that holds `offset`.
    ///
    /// Whatever the image says, they follow each other exactly, stay within the file and within
    /// their units, and reach the end of the file unless `sink` stops them.
    pub fn map(
        &self,
        source: &impl Source,
        inode: &Inode,
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        let size = inode.attributes.size;
        if offset >= size || !matches!(inode.attributes.kind, Kind::File | Kind::Symlink) {
            return Ok(());
        }
        let mut next = offset;
        let mut flow = Flow::Continue;
        let mut checked = |extent: &Extent| {
            let follows = extent.offset == next || (next == offset && extent.offset < next);
            if !follows || extent.end() <= next || extent.end() > size {
                return Err(Extent::OUT_OF_PLACE);
            }
            if let Data::Encoded { unit, skip } = &extent.data {
                unit.check_limits()?;
                if extent.len.plus((*skip).into())? > unit.decoded.capacity().into() {
                    return Err(Error::Corrupt("extent reaches outside its block"));
                }
            }
            next = extent.end();
            flow = sink(extent)?;
            Ok(if next == size { Flow::Stop } else { flow })
        };
        dispatch!(self, inode, |format, node| {
            format.map(source, node, offset, &mut checked)
        })?;
        if flow == Flow::Continue && next < size {
            return Err(Error::Corrupt("extents end before the file does"));
        }
        Ok(())
    }

    /// Lists a directory from `position`, without `.` and `..`. Every name is a valid one.
    pub fn read_dir(
        &self,
        source: &impl Source,
        directory: &Inode,
        mut position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        if directory.attributes.kind != Kind::Directory {
            return Ok(());
        }
        let start = position;
        let mut checked = |entry: &DirEntry<'_>| {
            check_name(entry.name)?;
            if entry.next <= position || entry.next > limits::FILE {
                return Err(Error::Corrupt("directory entries go backwards"));
            }
            position = entry.next;
            sink(entry)
        };
        dispatch!(self, directory, |format, node| {
            format.read_dir(source, node, start, &mut checked)
        })
    }

    /// The id that `name` has in a directory.
    pub fn lookup(
        &self,
        source: &impl Source,
        directory: &Inode,
        name: &[u8],
    ) -> Result<Option<u64>> {
        if directory.attributes.kind != Kind::Directory {
            return Ok(None);
        }
        dispatch!(self, directory, |format, node| {
            format.lookup(source, node, name)
        })
    }

    /// The id of a directory's parent. The root is its own.
    pub fn parent(&self, source: &impl Source, directory: &Inode) -> Result<u64> {
        if directory.id == self.summary.root || directory.attributes.kind != Kind::Directory {
            return Ok(self.summary.root);
        }
        dispatch!(self, directory, |format, node| {
            format.parent(source, directory.id, node)
        })
    }

    /// See [`Format::list_xattrs`].
    pub fn list_xattrs(
        &self,
        source: &impl Source,
        inode: &Inode,
        sink: &mut dyn Sink<[u8]>,
    ) -> Result {
        if !inode.attributes.has_xattrs {
            return Ok(());
        }
        let mut checked = |name: &[u8]| {
            if name.is_empty() || name.contains(&0) {
                return Err(Error::Corrupt("invalid xattr name"));
            }
            sink(name)
        };
        dispatch!(self, inode, |format, node| {
            format.list_xattrs(source, node, &mut checked)
        })
    }

    /// See [`Format::get_xattr`].
    pub fn get_xattr(
        &self,
        source: &impl Source,
        inode: &Inode,
        name: &[u8],
        value: &mut [u8],
    ) -> Result<Option<usize>> {
        if !inode.attributes.has_xattrs {
            return Ok(None);
        }
        dispatch!(self, inode, |format, node| {
            format.get_xattr(source, node, name, value)
        })
    }

    /// See [`Format::following_units`].
    pub fn following_units(
        &self,
        source: &impl Source,
        inode: &Inode,
        sink: &mut dyn Sink<Unit>,
    ) -> Result {
        let mut checked = |unit: &Unit| unit.check_limits().and_then(|()| sink(unit));
        dispatch!(self, inode, |format, node| {
            format.following_units(source, node, &mut checked)
        })
    }

    /// See [`Format::decode_nested`].
    pub fn decode_nested(&self, source: &impl Source, unit: &Unit) -> Result<Buffer<u8>> {
        dispatch!(self.format, |format| format.decode_nested(source, unit))
    }

    /// See [`Format::query_clusters`].
    pub fn query_clusters(
        &self,
        source: &impl Source,
        inode: &Inode,
        query: ClusterQuery,
    ) -> Result<Option<u64>> {
        dispatch!(self, inode, |format, node| {
            format.query_clusters(source, node, query)
        })
    }

    /// See [`Format::describe`].
    pub fn describe(&self, facts: Facts<'_>) {
        dispatch!(self.format, |format| format.describe(facts))
    }

    /// See [`Format::describe_node`].
    pub fn describe_inode(&self, inode: &Inode, facts: Facts<'_>) -> Result {
        dispatch!(self, inode, |format, node| {
            format.describe_node(node, facts);
            Ok(())
        })
    }
}

fn check_name(name: &[u8]) -> Result {
    if matches!(name, b"" | b"." | b"..")
        || name.len() > limits::NAME
        || name.iter().any(|&byte| byte == b'/' || byte == 0)
    {
        return Err(Error::Corrupt("invalid name in directory"));
    }
    Ok(())
}
