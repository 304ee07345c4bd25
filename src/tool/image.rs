// SPDX-License-Identifier: GPL-2.0

//! An open image: paths, contents and xattrs. It does for the host what the VFS does for the module.

use std::io::ErrorKind;
use std::ops::Range;

use crate::format::fields::Checked;
use crate::format::{
    Attributes, Data, Error, Extent, Flow, Inode, Kind, Options, Result, Source, Unit, Volume,
};
use crate::source::HostSource;

/// The most symlinks that one path may pass through, as in Linux.
const MAX_SYMLINKS: usize = 40;

/// The longest xattr value, and the longest list of names, that Linux passes.
const XATTR_MAX: usize = 64 << 10;

/// The most bytes that the values of one inode's xattrs may take together.
const XATTRS_MAX: usize = 16 << 20;

/// A volume with the source of its bytes.
pub struct Image {
    /// The bytes.
    pub source: HostSource,
    /// Their meaning.
    pub volume: Volume,
}

/// A run of a file's content.
pub enum Piece<'a> {
    /// This many zeros.
    Hole(u64),
    /// These bytes.
    Bytes(&'a [u8]),
}

/// An extended attribute.
#[derive(Debug, PartialEq, Eq)]
pub struct Xattr {
    /// The full name.
    pub name: Vec<u8>,
    /// The value.
    pub value: Vec<u8>,
}

/// A device node's major and minor number.
pub fn device_numbers(attributes: &Attributes) -> (u32, u32) {
    let number = attributes.device;
    (
        (number >> 8) & 0xfff,
        number & 0xff | (number >> 12) & 0xfff00,
    )
}

impl Image {
    /// See [`Volume::open`]. The number of extra devices comes from `source`.
    pub fn open(
        source: HostSource,
        options: Options,
    ) -> Result<Self, (Option<&'static str>, Error)> {
        let options = Options {
            extra_devices: source.extra_devices(),
            ..options
        };
        let volume = Volume::open(&source, &options)?;
        Ok(Self { source, volume })
    }

    /// The root directory.
    pub fn root(&self) -> Result<Inode> {
        self.volume.root(&self.source)
    }

    /// The inode with this id.
    pub fn inode(&self, id: u64) -> Result<Inode> {
        self.volume.inode(&self.source, id)
    }

    /// The inode at `path`. Symlinks stay within the image; a last one is followed if `follow`.
    pub fn resolve(&self, path: &[u8], follow: bool) -> anyhow::Result<Inode> {
        Ok(self.canonicalize(path, follow)?.1)
    }

    /// Does [`resolve`](Self::resolve), and also gives the names that lead there with no symlink.
    pub fn canonicalize(&self, path: &[u8], follow: bool) -> anyhow::Result<(Vec<Vec<u8>>, Inode)> {
        let reversed = |path: &[u8]| -> Vec<Vec<u8>> {
            let names = path.rsplit(|&byte| byte == b'/');
            names.map(<[u8]>::to_vec).collect()
        };
        let failure = |text| std::io::Error::new(ErrorKind::NotFound, text);
        let mut pending = reversed(path);
        let (mut ancestors, mut names) = (Vec::new(), Vec::new());
        let mut current = self.root()?;
        let mut symlinks = 0;
        while let Some(name) = pending.pop() {
            anyhow::ensure!(
                current.attributes.kind == Kind::Directory,
                failure("not a directory")
            );
            match &name[..] {
                b"" | b"." => continue,
                b".." => {
                    current = ancestors.pop().unwrap_or(current);
                    names.pop();
                    continue;
                }
                _ => {}
            }
            let id = self.volume.lookup(&self.source, &current, &name)?;
            let next = self.inode(id.ok_or(failure("no such file or directory"))?)?;
            if next.attributes.kind != Kind::Symlink || (pending.is_empty() && !follow) {
                ancestors.push(std::mem::replace(&mut current, next));
                names.push(name);
                continue;
            }
            symlinks += 1;
            anyhow::ensure!(symlinks <= MAX_SYMLINKS, failure("too many symlinks"));
            let target = self.read_link(&next)?;
            if target.starts_with(b"/") {
                ancestors.clear();
                names.clear();
                current = self.root()?;
            }
            pending.extend(reversed(&target));
        }
        Ok((names, current))
    }

    /// Gives `sink` the whole content of a file or symlink, in order.
    pub fn read(&self, inode: &Inode, mut sink: impl FnMut(Piece<'_>) -> Result) -> Result {
        let mut each = |extent: &Extent| {
            self.read_extent(extent, &mut sink)?;
            Ok(Flow::Continue)
        };
        self.volume.map(&self.source, inode, 0, &mut each)
    }

    /// Gives `sink` the content of one extent, in order.
    pub fn read_extent(
        &self,
        extent: &Extent,
        mut sink: impl FnMut(Piece<'_>) -> Result,
    ) -> Result {
        let mut done = 0;
        while done < extent.len {
            let chunk = match &extent.data {
                Data::Hole => return sink(Piece::Hole(extent.len)),
                Data::Plain(at) | Data::Inline(at) => self.source.stored(at.advance(done)?)?,
                Data::Encoded { unit, .. } if unit.is_nested() => {
                    let bytes = self.volume.decode_nested(&self.source, unit)?;
                    return sink(Piece::Bytes(&bytes));
                }
                Data::Encoded { unit, skip } => {
                    self.source.decoded(unit, skip.plus(done.narrow()?)?)?.0
                }
            };
            let len = (extent.len - done).min(chunk.len() as u64);
            sink(Piece::Bytes(&chunk[..len as usize]))?;
            done += len;
        }
        Ok(())
    }

    /// Calls `visit` with each extent that touches `range` of a file, and the part that does.
    pub fn for_each_extent(
        &self,
        inode: &Inode,
        range: Range<u64>,
        mut visit: impl FnMut(&Extent, Range<u64>) -> Result<Flow>,
    ) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        let mut each = |extent: &Extent| {
            let part = extent.offset.max(range.start)..extent.end().min(range.end);
            let flow = visit(extent, part)?;
            Ok(if extent.end() < range.end {
                flow
            } else {
                Flow::Stop
            })
        };
        self.volume.map(&self.source, inode, range.start, &mut each)
    }

    /// Fills `buffer` with a file's content from `offset` on. The caller keeps within the file.
    pub fn read_at(&self, inode: &Inode, buffer: &mut [u8], offset: u64) -> Result {
        self.for_each_extent(
            inode,
            offset..offset + buffer.len() as u64,
            |extent, part| {
                let within = (part.start - offset) as usize..(part.end - offset) as usize;
                self.read_extent_at(extent, &mut buffer[within], part.start)?;
                Ok(Flow::Continue)
            },
        )
    }

    /// Fills `buffer` with the bytes of `extent` from file offset `offset` on. Only what others may
    /// want too goes through the caches.
    pub fn read_extent_at(&self, extent: &Extent, buffer: &mut [u8], offset: u64) -> Result {
        let within = offset.minus(extent.offset)?;
        match &extent.data {
            Data::Plain(at) => self.source.read_direct(at.advance(within)?, buffer),
            Data::Encoded { unit, .. } if unit.is_nested() => {
                let bytes = self.volume.decode_nested(&self.source, unit)?;
                let part = bytes.get(within as usize..within as usize + buffer.len());
                buffer.copy_from_slice(part.ok_or(Unit::WRONG_LENGTH)?);
                Ok(())
            }
            Data::Encoded { unit, .. }
                if !unit.shared && buffer.len() == unit.decoded.capacity() as usize =>
            {
                let whole = self.source.decode_into(unit, buffer)? == buffer.len();
                whole.then_some(()).ok_or(Unit::WRONG_LENGTH)
            }
            _ => self.source.read_extent(extent, offset, buffer),
        }
    }

    /// Gives `sink` the whole content of a file or symlink, with its holes as zeros.
    pub fn read_dense(&self, inode: &Inode, mut sink: impl FnMut(&[u8]) -> Result) -> Result {
        static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
        self.read(inode, |piece| match piece {
            Piece::Bytes(bytes) => sink(bytes),
            Piece::Hole(len) => (0..len)
                .step_by(ZEROS.len())
                .try_for_each(|done| sink(&ZEROS[..(len - done).min(ZEROS.len() as u64) as usize])),
        })
    }

    /// A symlink's target.
    pub fn read_link(&self, symlink: &Inode) -> Result<Vec<u8>> {
        let mut target = Vec::new();
        self.read_dense(symlink, |bytes| {
            target.extend_from_slice(bytes);
            Ok(())
        })?;
        Ok(target)
    }

    /// An inode's xattrs, in the order they are listed.
    pub fn xattrs(&self, inode: &Inode) -> Result<Vec<Xattr>> {
        let mut names = Vec::new();
        let mut listed = 0;
        let mut each = |name: &[u8]| {
            listed += name.len() + 1;
            if listed > XATTR_MAX {
                return Err(Error::Limit("xattr names above 64 KiB"));
            }
            names.push(name.to_vec());
            Ok(Flow::Continue)
        };
        self.volume.list_xattrs(&self.source, inode, &mut each)?;
        let mut total = 0;
        let with_value = |name: Vec<u8>| {
            let get = |value: &mut [u8]| {
                let len = self.volume.get_xattr(&self.source, inode, &name, value)?;
                len.ok_or(Error::Corrupt("a listed xattr has no value"))
            };
            let len = get(&mut [])?;
            if len > XATTR_MAX {
                return Err(Error::Limit("xattr value above 64 KiB"));
            }
            total += len;
            if total > XATTRS_MAX {
                return Err(Error::Limit("xattrs of one inode above 16 MiB"));
            }
            let mut value = vec![0; len];
            get(&mut value)?;
            Ok(Xattr { name, value })
        };
        names.into_iter().map(with_value).collect()
    }
}
