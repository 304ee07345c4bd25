// SPDX-License-Identifier: GPL-2.0

//! An image of any format: the probe table, and the checks that hold whatever the format.

use super::fields::Checked;
use super::{
    limits, Attributes, ClusterQuery, Data, DirEntry, Error, Extent, Facts, Flow, Format, Kind,
    Options, Result, RunningCrc, Sink, Source, Summary, Unit, Warnings,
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
    "simg" => simg::Simg,
    "cloop" => cloop::Cloop,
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
    /// Other names for formats, each with the one in [`FORMATS`](Self::FORMATS).
    const ALIASES: [(&'static str, &'static str); 1] = [("ext2", "e2compr")];

    /// Each name that users may give a format of this build, with the format's own.
    pub fn format_names() -> impl Iterator<Item = (&'static str, &'static str)> {
        let aliases = Self::ALIASES.into_iter();
        (Self::FORMATS.iter().map(|&name| (name, name)))
            .chain(aliases.filter(|(_, name)| Self::FORMATS.contains(name)))
    }

    /// The format that a user means by `text`, in any case.
    pub fn format_named(text: &str) -> Option<&'static str> {
        Self::format_names().find_map(|(name, own)| name.eq_ignore_ascii_case(text).then_some(own))
    }

    /// Detects the format and opens the image. A failure names the format that was recognised.
    pub fn open(
        source: &impl Source,
        options: &Options,
    ) -> Result<Self, (Option<&'static str>, Error)> {
        if source.size(0) == Some(0) {
            return Err((None, Error::Empty));
        }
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
        Err(refusal.unwrap_or_else(|| (None, Self::identify(source, options))))
    }

    /// Why no format that `options` allow took the image: it may be of one that they rule out.
    #[cold]
    #[inline(never)]
    fn identify(source: &impl Source, options: &Options) -> Error {
        let recognises = |name: &str| match Self::open_as(name, source, options) {
            Ok(_) => true,
            Err(error) => error != Error::Foreign && error.is_permanent(),
        };
        let mut others = Self::FORMATS.iter().copied();
        let found = options
            .format
            .and_then(|_| others.find(|name| recognises(name)));
        found.map_or(Error::Foreign, Error::OtherFormat)
    }

    /// See [`Format::expected_len`].
    pub fn expected_len(&self) -> u64 {
        dispatch!(self.format, |format| format.expected_len())
    }

    /// See [`Source::explain`]. The errors of inodes, directories and extents have been through it.
    #[cold]
    pub fn explain(&self, source: &impl Source, error: Error) -> Error {
        source.explain(error, self.expected_len())
    }

    /// Refuses an image that is shorter than it says. What is left of it may still be read.
    pub fn require_whole(&self, source: &impl Source) -> Result {
        source.require_len(self.expected_len())
    }

    /// See [`Format::missing_devices`].
    pub fn missing_devices(&self, source: &impl Source, warn: Warnings<'_>) {
        dispatch!(self.format, |format| format.missing_devices(source, warn))
    }

    /// Tells all that is amiss with the image as a whole, in time that does not grow with it.
    pub fn warnings(&self, source: &impl Source, warn: Warnings<'_>) -> Result {
        if let Err(error) = self.require_whole(source) {
            warn(&error);
        }
        self.missing_devices(source, warn);
        dispatch!(self.format, |format| format.oddities(source, warn))
    }

    /// See [`Format::verify`].
    pub fn verify(&self, source: &impl Source, crc: RunningCrc<'_>) -> Result {
        dispatch!(self.format, |format| format.verify(source, crc))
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
        let read = self.read_inode(source, id);
        let (attributes, node) = read.map_err(|error| self.explain(source, error))?;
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
        })
        .map_err(|error| self.explain(source, error))?;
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
        .map_err(|error| self.explain(source, error))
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
        .map_err(|error| self.explain(source, error))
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

    /// Whether `directory` records `parent`, which lists it, as its parent. Reading does not need it.
    pub fn names_parent(
        &self,
        source: &impl Source,
        directory: &Inode,
        parent: &Inode,
    ) -> Result<bool> {
        if directory.id == self.summary.root || directory.attributes.kind != Kind::Directory {
            return Ok(true);
        }
        let parent = (parent.id, parent.attributes.number);
        dispatch!(self, directory, |format, node| {
            format.names_parent(source, directory.id, node, parent)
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

    /// See [`Format::fingerprint`]. One that is empty or does not fit in `room` counts as none.
    pub fn fingerprint<'a>(
        &self,
        source: &impl Source,
        inode: &Inode,
        room: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>> {
        if !inode.attributes.has_xattrs {
            return Ok(None);
        }
        let len = dispatch!(self, inode, |format, node| {
            format.fingerprint(source, node, room)
        })?;
        Ok(len.filter(|&len| len != 0).and_then(|len| room.get(..len)))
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
