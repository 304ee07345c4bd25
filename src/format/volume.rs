// SPDX-License-Identifier: GPL-2.0

//! An image of any format: which format it is, and the checks that hold whatever the format.

use super::any::{self, AnyFormat, AnyNode};
use super::fields::Checked;
use super::{
    limits, Attributes, Audit, Data, Declaration, DirEntry, Error, Extent, FactSink, Facts, Flow,
    Format, Kind, Options, Result, RunningCrc, Sink, Source, Summary, Unit, Warnings,
};

/// An open image.
pub struct Volume {
    pub(super) format: AnyFormat,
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
    pub(super) node: AnyNode,
}

impl Volume {
    /// The formats in this build, in the order they are tried.
    pub const FORMATS: &'static [&'static str] = any::NAMES;

    /// The formats that this build was made without.
    pub const LEFT_OUT: &'static [&'static str] = any::LEFT_OUT;

    /// What each of [`FORMATS`](Self::FORMATS) says of itself.
    pub const DECLARATIONS: &'static [Declaration] = any::DECLARATIONS;

    /// What the format of this name says of itself, if it is in this build.
    pub fn declaration(name: &str) -> Option<&'static Declaration> {
        Self::DECLARATIONS.iter().find(|format| format.name == name)
    }

    /// Each name that users may give a format of this build, with the format's own.
    pub fn format_names() -> impl Iterator<Item = (&'static str, &'static str)> {
        // `DECLARATIONS` has these too, but would bring the search's code into the module.
        let aliases = (any::ALIASES.iter())
            .flat_map(|&(name, aliases)| aliases.iter().map(move |&alias| (alias, name)));
        Self::FORMATS
            .iter()
            .map(|&name| (name, name))
            .chain(aliases)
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
            match AnyFormat::open(name, source, options) {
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
        let recognises = |name: &str| match AnyFormat::open(name, source, options) {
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

    /// See [`Format::stored_len`].
    pub fn stored_len(&self, source: &impl Source) -> Result<u64> {
        dispatch!(self.format, |format| Format::stored_len(format, source))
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

    fn audit(&self, source: &impl Source, audit: Audit<'_>) -> Result {
        dispatch!(self.format, |format| format.audit(source, audit))
    }

    /// See [`Audit::Devices`].
    pub fn missing_devices(&self, source: &impl Source, warn: Warnings<'_>) {
        // This look reads nothing, so it cannot fail.
        let _ = self.audit(source, Audit::Devices(warn));
    }

    /// Tells all that is amiss with the image as a whole, in time that does not grow with it.
    pub fn warnings(&self, source: &impl Source, warn: Warnings<'_>) -> Result {
        if let Err(error) = self.require_whole(source) {
            warn(&error);
        }
        self.missing_devices(source, warn);
        self.audit(source, Audit::Fields(warn))
    }

    /// See [`Audit::Checksum`].
    pub fn verify(&self, source: &impl Source, crc: RunningCrc<'_>) -> Result {
        self.audit(source, Audit::Checksum(crc))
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
        let checked = |attributes: Attributes, node| match (attributes.kind, attributes.size) {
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
        };
        (self.format).inode(source, id, checked, |error| self.explain(source, error))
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

    /// See [`Format::facts`].
    pub fn facts(&self, tell: FactSink<'_>) {
        dispatch!(self.format, |format| format.facts(tell))
    }

    /// See [`Format::node_facts`].
    pub fn inode_facts(&self, inode: &Inode, tell: FactSink<'_>) -> Result {
        dispatch!(self, inode, |format, node| {
            format.node_facts(node, tell);
            Ok(())
        })
    }

    /// Gives each of the [`facts`](Self::facts) as a name and a text.
    pub fn describe(&self, tell: Facts<'_>) {
        self.facts(&mut |fact| tell(fact.name(), &fact));
    }

    /// Gives each of the [`inode_facts`](Self::inode_facts) as a name and a text.
    pub fn describe_inode(&self, inode: &Inode, tell: Facts<'_>) -> Result {
        self.inode_facts(inode, &mut |fact| tell(fact.name(), &fact))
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
