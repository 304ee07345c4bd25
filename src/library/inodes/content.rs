// SPDX-License-Identifier: GPL-2.0

//! An open image, by inode: lookups and contents.

use std::ops::Range;

use crate::format::fields::Checked;
use crate::format::{
    Attributes, Data, Extent, Flow, Inode, Kind, Result, Sink, Source, Unit, Volume,
};
use crate::source::HostSource;
use crate::sparse::ZEROS;

/// An open image, as the module sees it: inodes and extents, with no paths.
///
/// [`ImageReader::inodes`](crate::ImageReader::inodes) gives one.
#[derive(Clone, Copy)]
pub struct Inodes<'a> {
    /// The bytes.
    pub source: &'a HostSource,
    /// Their meaning.
    pub volume: &'a Volume,
}

/// A run of a file's content.
pub enum Piece<'a> {
    /// This many zeros.
    Hole(u64),
    /// These bytes.
    Bytes(&'a [u8]),
}

impl Piece<'_> {
    /// How many bytes of the file it stands for.
    pub fn size(&self) -> u64 {
        match self {
            Self::Hole(len) => *len,
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }

    /// Gives `sink` those bytes, and a hole as zeros.
    pub fn spell_out(self, mut sink: impl FnMut(&[u8]) -> Result) -> Result {
        match self {
            Self::Bytes(bytes) => sink(bytes),
            Self::Hole(len) => (0..len)
                .step_by(ZEROS.len())
                .try_for_each(|done| sink(&ZEROS[..(len - done).min(ZEROS.len() as u64) as usize])),
        }
    }
}

/// The bytes of content that reading `inode` gives.
pub fn content_size(inode: &Inode) -> u64 {
    match inode.attributes.kind {
        Kind::File | Kind::Symlink => inode.attributes.size,
        _ => 0,
    }
}

/// A device node's major and minor number.
pub fn device_numbers(attributes: &Attributes) -> (u32, u32) {
    let number = attributes.device;
    (
        (number >> 8) & 0xfff,
        number & 0xff | (number >> 12) & 0xfff00,
    )
}

impl Inodes<'_> {
    /// The root directory.
    pub fn root(&self) -> Result<Inode> {
        self.volume.root(self.source)
    }

    /// The inode with this id.
    pub fn inode(&self, id: u64) -> Result<Inode> {
        self.volume.inode(self.source, id)
    }

    /// The id that `name` has in a directory.
    pub fn lookup(&self, directory: &Inode, name: &[u8]) -> Result<Option<u64>> {
        let id = self.volume.lookup(self.source, directory, name)?;
        Ok(id.filter(|&id| !self.is_whiteout(id)))
    }

    /// Does [`Volume::map`], or gives the one extent of a file whose content is not in the image.
    fn map(&self, inode: &Inode, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        let len = inode.attributes.size;
        match self.external(inode)? {
            Some(at) if offset < len => sink(&Extent {
                offset: 0,
                len,
                data: Data::Plain(at),
            })
            .map(drop),
            _ => self.volume.map(self.source, inode, offset, sink),
        }
    }

    /// Gives `sink` the whole content of a file or symlink, in order.
    pub fn stream(&self, inode: &Inode, mut sink: impl FnMut(Piece<'_>) -> Result) -> Result {
        let mut each = |extent: &Extent| {
            self.stream_extent(extent, &mut sink)?;
            Ok(Flow::Continue)
        };
        self.map(inode, 0, &mut each)
    }

    /// Gives `sink` the content of one extent, in order.
    pub fn stream_extent(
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
                    let bytes = self.volume.decode_nested(self.source, unit)?;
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
        self.map(inode, range.start, &mut each)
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
                let bytes = self.volume.decode_nested(self.source, unit)?;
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

    /// A symlink's target.
    pub fn read_link(&self, symlink: &Inode) -> Result<Vec<u8>> {
        let mut target = Vec::new();
        self.stream(symlink, |piece| {
            piece.spell_out(|bytes| {
                target.extend_from_slice(bytes);
                Ok(())
            })
        })?;
        Ok(target)
    }
}
