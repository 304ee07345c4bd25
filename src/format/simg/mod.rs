// SPDX-License-Identifier: GPL-2.0

//! Android sparse images. One holds a disk, which is shown as the one file `disk.img`.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | the header and the chunks |
//! | `checkpoints` | shortcuts into the chain of chunks |

mod checkpoints;
mod layout;

use core::num::NonZeroU64;

use super::disk::{Disk, DiskFormat, Identity, Run};
use super::fields::{Checked, Endian};
use super::window::Window;
use super::{
    limits, uuid, Data, Error, Extent, Fact, FactSink, Flow, Length, Location, Result, Signature,
    Sink, Source, Unit,
};
use crate::codec::Codec;
use checkpoints::{Checkpoints, Mark};
use layout::{Chunk, ChunkKind, Header, CHUNK_HEADER_LEN, HEADER_LEN, MAGIC, WORD_LEN};

/// A fill chunk is a row of extents of this size, which all share one unit.
const FILL_UNIT: u32 = 64 << 10;

/// How much of the first chunk goes into the UUID: enough for the superblock of what is inside.
const IDENTIFYING: u64 = 2048;

/// An Android sparse image. The chunks are read as they are needed.
pub struct Simg {
    header: Header,
    disk: Disk,
    checkpoints: Checkpoints,
    uuid: [u8; 16],
}

impl Simg {
    /// Calls `visit` with each chunk, its start, and where its body is. It begins at or before the
    /// chunk that holds `block`, and gives the mark at which it ended.
    fn for_each_chunk<S: Source>(
        &self,
        window: &mut Window<'_, S>,
        block: u32,
        mut visit: impl FnMut(&mut Window<'_, S>, &Chunk, Mark, u64) -> Result<Flow>,
    ) -> Result<Mark> {
        let mut mark = self.checkpoints.before(block).unwrap_or(Mark {
            chunk: 0,
            block: 0,
            at: self.header.len.into(),
        });
        while mark.chunk < self.header.chunks {
            self.checkpoints.pass(mark);
            let chunk = Chunk::parse(window.bytes(mark.at, CHUNK_HEADER_LEN)?, &self.header)?;
            if chunk.blocks > self.header.blocks.minus(mark.block)? {
                return Err(Error::Corrupt("chunk reaches outside the disk"));
            }
            let body = mark.at.plus(self.header.chunk_header_len.into())?;
            if visit(window, &chunk, mark, body)? == Flow::Stop {
                break;
            }
            mark = Mark {
                chunk: mark.chunk.plus(1)?,
                block: mark.block.plus(chunk.blocks)?,
                at: body.plus(chunk.body_len)?,
            };
        }
        Ok(mark)
    }

    /// Where the last chunk ends. This reads the header of each.
    pub fn stored_len(&self, source: &impl Source) -> Result<u64> {
        let pass = |_: &mut Window<'_, _>, _: &Chunk, _, _| Ok(Flow::Continue);
        let end = self.for_each_chunk(&mut Window::new(source), u32::MAX, pass)?;
        Ok(end.at)
    }

    /// Gives `visit` the end and the kind of each chunk, from the one that holds `offset`.
    pub fn runs(
        &self,
        source: &impl Source,
        offset: u64,
        visit: &mut dyn FnMut(u64, Run) -> Result<Flow>,
    ) -> Result {
        let block = self.block_of(offset)?;
        self.for_each_chunk(&mut Window::new(source), block, |_, chunk, mark, _| {
            let end = mark.block.plus(chunk.blocks)?;
            if chunk.blocks == 0 || end <= block {
                return Ok(Flow::Continue);
            }
            let run = match chunk.kind {
                ChunkKind::Raw => Run::Stored,
                ChunkKind::Fill => Run::Filled,
                ChunkKind::Skipped => Run::Skipped,
            };
            visit(self.header.bytes(end), run)
        })
        .map(drop)
    }

    fn block_of(&self, offset: u64) -> Result<u32> {
        let block = offset.checked_div(self.header.block_size.into());
        block.ok_or(Extent::OUT_OF_PLACE)?.narrow()
    }
}

/// Lists the extents of the fill chunk `whole`, from the one that holds `offset`.
fn map_fill(
    whole: &Extent,
    pattern: u64,
    offset: u64,
    sink: &mut dyn Sink<Extent>,
) -> Result<Flow> {
    let step = NonZeroU64::new(whole.len.min(FILL_UNIT.into())).ok_or(Extent::OUT_OF_PLACE)?;
    let decoded = Length::Exactly(step.get().narrow()?);
    let mut unit = Unit::new(Location::main(pattern), WORD_LEN, Codec::Stored, decoded);
    unit.framing = Some(layout::repeat_pattern);
    unit.shared = true;
    let within = offset.saturating_sub(whole.offset);
    let mut extent = Extent {
        offset: whole.offset.plus(within.minus(within % step)?)?,
        len: 0,
        data: Data::Encoded { unit, skip: 0 },
    };
    while extent.offset < whole.end() {
        extent.len = step.get().min(whole.end().minus(extent.offset)?);
        if sink(&extent)? == Flow::Stop {
            return Ok(Flow::Stop);
        }
        extent.offset = extent.end();
    }
    Ok(Flow::Continue)
}

/// Hashes the header and the start of the first chunk.
fn derive_uuid(source: &impl Source, header: &Header, bytes: &[u8]) -> Result<[u8; 16]> {
    if header.chunks == 0 {
        return Ok(uuid::derive(&[bytes]));
    }
    let mut window = Window::new(source);
    let chunk = Chunk::parse(window.bytes(header.len.into(), CHUNK_HEADER_LEN)?, header)?;
    let body = u64::from(header.len).plus(header.chunk_header_len.into())?;
    Ok(match chunk.body_len.min(IDENTIFYING) {
        0 => uuid::derive(&[bytes, &chunk.blocks.to_le_bytes()]),
        len => uuid::derive(&[bytes, window.bytes(body, len.narrow()?)?]),
    })
}

impl DiskFormat for Simg {
    const NAME: &'static str = "simg";

    const SIGNATURES: &'static [Signature] = &[layout::SIGNATURE];

    fn open(source: &impl Source) -> Result<Self> {
        let size = source.size(0).unwrap_or(0);
        if size < 4 || source.read_array(0)? != MAGIC.to_le_bytes() {
            return Err(Error::Foreign);
        }
        source.require_len(HEADER_LEN as u64)?;
        let bytes = source.read_array::<HEADER_LEN>(0)?;
        let header = Header::parse(&bytes)?;
        let disk_size = header.bytes(header.blocks);
        if disk_size > limits::FILE {
            return Err(Error::Limit("disk size near 2^63"));
        }
        let headers = u64::from(header.chunks).times(header.chunk_header_len.into())?;
        source.require_len(headers.plus(header.len.into())?)?;
        Ok(Self {
            disk: Disk {
                size: disk_size,
                stored: disk_size.min(size),
                compressed: false,
            },
            uuid: derive_uuid(source, &header, &bytes)?,
            checkpoints: Checkpoints::new(header.chunks)?,
            header,
        })
    }

    fn disk(&self) -> &Disk {
        &self.disk
    }

    fn identity(&self) -> Identity {
        Identity {
            magic: MAGIC,
            unit_size: FILL_UNIT,
            uuid: self.uuid,
            algorithm: None,
        }
    }

    /// The header does not give the image's length.
    fn expected_len(&self) -> u64 {
        0
    }

    fn stored_len(&self, source: &impl Source) -> Result<u64> {
        Simg::stored_len(self, source)
    }

    fn map(&self, source: &impl Source, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        let block = self.block_of(offset)?;
        let mut window = Window::new(source);
        self.for_each_chunk(&mut window, block, |window, chunk, mark, body| {
            let mut extent = Extent {
                offset: self.header.bytes(mark.block),
                len: self.header.bytes(chunk.blocks),
                data: Data::Hole,
            };
            if extent.len == 0 || extent.end() <= offset {
                return Ok(Flow::Continue);
            }
            match chunk.kind {
                ChunkKind::Raw => extent.data = Data::Plain(Location::main(body)),
                ChunkKind::Fill if window.u32(body, Endian::Little)? != 0 => {
                    return map_fill(&extent, body, offset, sink);
                }
                ChunkKind::Fill | ChunkKind::Skipped => {}
            }
            sink(&extent)
        })
        .map(drop)
    }

    fn facts(&self, tell: FactSink<'_>) {
        tell(Fact::Version(&format_args!(
            "1.{}",
            self.header.minor_version
        )));
        tell(Fact::ByteOrder(Endian::Little));
        tell(Fact::Number(
            "disk block size",
            self.header.block_size.into(),
        ));
        tell(Fact::Number("chunks", self.header.chunks.into()));
    }
}
