// SPDX-License-Identifier: GPL-2.0

//! Runs to extents and bytes, through the packed inode and the metabox.
//!
//! Files form three layers, and each may refer only to those before it, so nothing recurses:
//!
//! 1. The packed inode, whose index and data are on the devices.
//! 2. Files whose inodes are in the image, such as the metabox. They may have a fragment.
//! 3. Files whose inodes are in the metabox, and with them their indexes and inline data.

use super::algorithms::Algorithms;
use super::clusters::Clusters;
use super::cursor::{Chunk, Cursor, Piece, Space};
use super::devices::Devices;
use super::index::{CompactIndex, FullIndex};
use super::layout::{MapHeader, Superblock};
use super::node::{Checkpoints, Mapping, Node};
use super::records::Records;
use super::run::{Address, Pcluster, Place, Run};
use super::uncompressed::{flat_run, inline_run, ChunkTable};
use crate::env::Buffer;
use crate::format::fields::Checked;
use crate::format::{Data, Error, Extent, Flow, Location, Result, Sink, Source, Unit};

/// How many extents that need no decoding are passed over in search of following units.
const PLAIN_LOOKAHEAD: u32 = 64;

/// What it takes to find any file's bytes. It is read at mount.
pub(super) struct Tables {
    pub(super) superblock: Superblock,
    pub(super) algorithms: Algorithms,
    pub(super) devices: Devices,
    /// The file that holds the fragments of all others.
    pub(super) packed: Option<Node>,
    /// The file that holds compressed metadata.
    pub(super) metabox: Option<Node>,
}

/// An open image and its bytes.
pub(super) struct View<'a, S> {
    pub(super) tables: &'a Tables,
    pub(super) source: &'a S,
}

impl<S> Clone for View<'_, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S> Copy for View<'_, S> {}

/// Whose run is being turned into an extent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// The packed inode's, whose units all files share.
    Packed,
    /// A file's, with any inline data in the image.
    Image,
    /// A file's, with its inline data in the metabox.
    Metabox,
}

/// Lists the extents of one file, from the one that holds an offset.
type Map<'a> = &'a dyn Fn(u64, &mut dyn Sink<Extent>) -> Result;

impl<S: Source> View<'_, S> {
    /// Lists the extents of any file, from the one that holds `offset`.
    #[inline]
    pub(super) fn map(self, node: &Node, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        match node.in_metabox {
            false => self.map_outside_metabox(node, offset, sink),
            true => self.map_inside_metabox(node, offset, sink),
        }
    }

    /// The bytes of any file at `offset`.
    #[inline]
    pub(super) fn content(self, node: &Node, offset: u64) -> Result<Piece<S::Chunk>> {
        // Nearly every directory is flat, and a lookup would spend much of its time on extents.
        let superblock = &self.tables.superblock;
        let run = match node.mapping {
            _ if node.in_metabox || offset >= node.size => {
                return self.mapped_content(node, offset)
            }
            Mapping::Flat { block } => flat_run(superblock, block, node.size)?,
            Mapping::FlatInline { block } => inline_run(superblock, node, block, offset)?,
            _ => return self.mapped_content(node, offset),
        };
        let start = match run.place {
            Place::Plain(Address::Device { id, offset }) => {
                self.tables.devices.locate(id, offset)?
            }
            Place::Plain(Address::Inline(offset)) => Location::main(offset),
            _ => return self.mapped_content(node, offset),
        };
        let within = offset.minus(run.offset)?;
        Ok(Piece::Lent {
            chunk: self.source.stored(start.advance(within)?)?,
            limit: usize::try_from(run.len.minus(within)?).unwrap_or(usize::MAX),
        })
    }

    #[inline(never)]
    fn mapped_content(self, node: &Node, offset: u64) -> Result<Piece<S::Chunk>> {
        let mut found = None;
        let extent = find(
            &|offset, sink| self.map(node, offset, sink),
            offset,
            &mut found,
        )?;
        match &extent.data {
            Data::Encoded { unit, .. } if unit.is_nested() => {
                let skip = offset.minus(extent.offset)?.narrow()?;
                Ok(Piece::Owned {
                    bytes: self.decode_nested(unit)?,
                    skip,
                })
            }
            _ => self.piece(extent, offset),
        }
    }

    /// Decodes a compressed tail that is inline in the metabox.
    #[inline(never)]
    pub(super) fn decode_nested(self, unit: &Unit) -> Result<Buffer<u8>> {
        let mut output = Buffer::new(unit.decoded.capacity() as usize).ok_or(Error::NoMemory)?;
        let space = |at| self.metabox_piece(at);
        let mut cursor = Cursor::new(&space);
        let stored = cursor.bytes(unit.start.offset, unit.stored_len as usize)?;
        self.source.decode_held(unit, stored, &mut output)?;
        Ok(output)
    }

    /// The bytes of the metabox or of the image at `offset`.
    #[inline]
    pub(super) fn metadata(self, in_metabox: bool, offset: u64) -> Result<Piece<S::Chunk>> {
        match in_metabox {
            false => self.stored(offset),
            true => self.metabox_piece(offset),
        }
    }

    /// Lists the packed inode's units after the one in which a file ends.
    pub(super) fn following_units(self, node: &Node, sink: &mut dyn Sink<Unit>) -> Result {
        let (Some(last), Some(_)) = (node.size.checked_sub(1), &self.tables.packed) else {
            return Ok(());
        };
        let mut packed_last = None;
        self.runs(
            node,
            &|at| self.metadata(node.in_metabox, at),
            last,
            &mut |run: &Run| {
                if let Place::Fragment(at) = run.place {
                    packed_last = Some(at.plus(last.minus(run.offset)?)?);
                }
                Ok(Flow::Stop)
            },
        )?;
        let Some(packed_last) = packed_last else {
            return Ok(());
        };
        let mut passed = 0;
        self.map_packed(packed_last, &mut |extent: &Extent| match &extent.data {
            Data::Encoded { unit, .. } if extent.offset > packed_last => sink(unit),
            _ if passed == PLAIN_LOOKAHEAD => Ok(Flow::Stop),
            _ => {
                passed = passed.plus(1)?;
                Ok(Flow::Continue)
            }
        })
    }

    fn map_packed(self, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        let packed = self.tables.packed.as_ref();
        let packed = packed.ok_or(Error::Corrupt("fragment without a packed inode"))?;
        self.runs(packed, &|at| self.stored(at), offset, &mut |run: &Run| {
            self.emit(run, Origin::Packed, sink)
        })
    }

    fn map_outside_metabox(self, node: &Node, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        self.runs(node, &|at| self.stored(at), offset, &mut |run: &Run| {
            self.resolve(run, offset, sink)
        })
    }

    fn map_metabox(self, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        let metabox = self.tables.metabox.as_ref();
        let metabox = metabox.ok_or(Error::Corrupt("reference to a missing metabox"))?;
        self.map_outside_metabox(metabox, offset, sink)
    }

    #[inline(never)]
    fn map_inside_metabox(self, node: &Node, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        let metabox: Map<'_> = &|offset, sink| self.map_metabox(offset, sink);
        self.runs(
            node,
            &|at| self.metabox_piece(at),
            offset,
            &mut |run: &Run| match run.place {
                Place::Plain(Address::Inline(at)) => slices(metabox, at, run, offset, sink),
                Place::Pcluster(Pcluster {
                    at: Address::Inline(_),
                    ..
                }) => self.emit(run, Origin::Metabox, sink),
                _ => self.resolve(run, offset, sink),
            },
        )
    }

    /// Gives the extents of a run that does not refer to the metabox.
    #[inline]
    fn resolve(self, run: &Run, offset: u64, sink: &mut dyn Sink<Extent>) -> Result<Flow> {
        match run.place {
            Place::Fragment(at) => slices(
                &|offset, sink| self.map_packed(offset, sink),
                at,
                run,
                offset,
                sink,
            ),
            _ => self.emit(run, Origin::Image, sink),
        }
    }

    /// Gives the extent of a run that needs no slicing.
    #[inline(never)]
    fn emit(self, run: &Run, origin: Origin, sink: &mut dyn Sink<Extent>) -> Result<Flow> {
        let locate = |address| match address {
            Address::Device { id, offset } => self.tables.devices.locate(id, offset),
            Address::Inline(offset) if origin == Origin::Metabox => Ok(Location {
                device: Location::NESTED,
                offset,
            }),
            Address::Inline(offset) => Ok(Location::main(offset)),
        };
        let data = match &run.place {
            Place::Hole => Data::Hole,
            Place::Plain(Address::Inline(at)) => Data::Inline(Location::main(*at)),
            Place::Plain(address) => Data::Plain(locate(*address)?),
            Place::Pcluster(pcluster) => {
                let mut unit =
                    self.tables
                        .algorithms
                        .unit(pcluster, locate(pcluster.at)?, run.len)?;
                unit.shared = origin == Origin::Packed;
                Data::Encoded { unit, skip: 0 }
            }
            Place::Fragment(_) => return Err(Error::Corrupt("fragment inside the packed inode")),
        };
        sink(&Extent {
            offset: run.offset,
            len: run.len,
            data,
        })
    }

    /// Lists a file's runs from the one that holds `offset`. `space` holds its inode.
    fn runs(
        self,
        node: &Node,
        space: Space<'_, S::Chunk>,
        offset: u64,
        sink: &mut dyn Sink<Run>,
    ) -> Result {
        if offset >= node.size {
            return Err(PAST_THE_END);
        }
        // Up to three of these calls nest, so each kind of mapping has a frame of its own.
        let superblock = &self.tables.superblock;
        match node.mapping {
            Mapping::Chunks { format } => {
                walk_chunks(superblock, (node, format), space, offset, sink)
            }
            Mapping::FullIndex(header) => {
                Clusters::<FullIndex>::walk(superblock, (node, header), space, offset, sink)
            }
            Mapping::CompactIndex(header) => {
                Clusters::<CompactIndex>::walk(superblock, (node, header), space, offset, sink)
            }
            Mapping::Records(header, ref checkpoints) => {
                walk_records(superblock, (node, header, checkpoints), space, offset, sink)
            }
            Mapping::None => whole(node, Place::Hole, sink),
            Mapping::Fragment { at } => whole(node, Place::Fragment(at), sink),
            Mapping::Flat { block } => walk_flat(superblock, (node, block), sink),
            Mapping::FlatInline { block } => walk_inline(superblock, (node, block), offset, sink),
        }
    }

    #[inline]
    fn stored(self, offset: u64) -> Result<Piece<S::Chunk>> {
        let chunk = self.source.stored(Location::main(offset))?;
        Ok(Piece::Lent {
            chunk,
            limit: usize::MAX,
        })
    }

    #[inline(never)]
    fn metabox_piece(self, offset: u64) -> Result<Piece<S::Chunk>> {
        let mut found = None;
        let extent = find(
            &|offset, sink| self.map_metabox(offset, sink),
            offset,
            &mut found,
        )?;
        self.piece(extent, offset)
    }

    /// The bytes at file offset `offset` of an extent that is not nested.
    fn piece(self, extent: &Extent, offset: u64) -> Result<Piece<S::Chunk>> {
        let within = offset.minus(extent.offset)?;
        let limit = usize::try_from(extent.len.minus(within)?).unwrap_or(usize::MAX);
        let chunk = match &extent.data {
            Data::Hole => return Ok(Piece::Zeros { limit }),
            Data::Plain(at) | Data::Inline(at) => self.source.stored(at.advance(within)?)?,
            Data::Encoded { unit, skip } => {
                self.source.decoded(unit, skip.plus(within.narrow()?)?)?.0
            }
        };
        Ok(Piece::Lent { chunk, limit })
    }
}

#[inline(never)]
fn whole(node: &Node, place: Place, sink: &mut dyn Sink<Run>) -> Result {
    let (offset, len) = (0, node.size);
    sink(&Run { offset, len, place }).map(drop)
}

#[inline(never)]
fn walk_flat(
    superblock: &Superblock,
    (node, block): (&Node, u64),
    sink: &mut dyn Sink<Run>,
) -> Result {
    sink(&flat_run(superblock, block, node.size)?).map(drop)
}

#[inline(never)]
fn walk_inline(
    superblock: &Superblock,
    (node, block): (&Node, u64),
    offset: u64,
    sink: &mut dyn Sink<Run>,
) -> Result {
    let run = inline_run(superblock, node, block, offset)?;
    let end = run.offset.plus(run.len)?;
    if sink(&run)? == Flow::Stop || end == node.size {
        return Ok(());
    }
    sink(&inline_run(superblock, node, block, end)?).map(drop)
}

#[inline(never)]
fn walk_chunks(
    superblock: &Superblock,
    (node, format): (&Node, u16),
    space: Space<'_, impl Chunk>,
    offset: u64,
    sink: &mut dyn Sink<Run>,
) -> Result {
    ChunkTable::new(superblock, node, format)?.walk(&mut Cursor::new(space), offset, sink)
}

#[inline(never)]
fn walk_records(
    superblock: &Superblock,
    (node, header, checkpoints): (&Node, MapHeader, &Checkpoints),
    space: Space<'_, impl Chunk>,
    offset: u64,
    sink: &mut dyn Sink<Run>,
) -> Result {
    let records = Records::new(superblock, node, header)?;
    records.walk(&mut Cursor::new(space), checkpoints, offset, sink)
}

/// Puts the extent that holds `offset` in `found`, so that the walk is off the stack when its bytes
/// are decoded.
#[inline]
fn find<'a>(map: Map<'_>, offset: u64, found: &'a mut Option<Extent>) -> Result<&'a Extent> {
    map(offset, &mut |extent: &Extent| {
        *found = Some(extent.clone());
        Ok(Flow::Stop)
    })?;
    found
        .as_ref()
        .filter(|extent| extent.end() > offset)
        .ok_or(Extent::OUT_OF_PLACE)
}

const PAST_THE_END: Error = Error::Corrupt("reference past the end of the packed inode or metabox");

/// Gives the extents of a run that is stored at `at` of another file, which `map` lists. They start
/// with the one that holds `offset`, or with the first.
#[inline(never)]
fn slices(
    map: Map<'_>,
    at: u64,
    run: &Run,
    offset: u64,
    sink: &mut dyn Sink<Extent>,
) -> Result<Flow> {
    let end = at.plus(run.len)?;
    let mut next = at.plus(offset.saturating_sub(run.offset))?;
    let mut flow = Flow::Continue;
    map(next, &mut |outer: &Extent| {
        let start = outer.offset.max(at);
        if start > next || outer.end().min(end) <= next {
            return Err(Extent::OUT_OF_PLACE);
        }
        next = outer.end().min(end);
        let cut = start.minus(outer.offset)?;
        let mut slice = outer.clone();
        slice.offset = run.offset.plus(start.minus(at)?)?;
        slice.len = next.minus(start)?;
        match &mut slice.data {
            Data::Hole => {}
            Data::Plain(at) | Data::Inline(at) => *at = at.advance(cut)?,
            Data::Encoded { unit, skip } => {
                *skip = skip.plus(cut.narrow()?)?;
                unit.shared = true;
            }
        }
        flow = sink(&slice)?;
        Ok(if next == end { Flow::Stop } else { flow })
    })?;
    match flow {
        Flow::Continue if next < end => Err(PAST_THE_END),
        _ => Ok(flow),
    }
}
