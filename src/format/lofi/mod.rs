// SPDX-License-Identifier: GPL-2.0

//! Solaris compressed lofi. It holds a disk, which is shown as the one file `disk.img`.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | the header, the index and the segments |

pub mod layout;

use super::fields::{Checked, Endian, Fields};
use super::window::Window;
use super::{
    uuid, Attributes, Data, DirEntry, Error, Extent, Facts, Flow, Format, Kind, Length, Location,
    Options, Result, Sink, Source, Summary, Unit,
};
use layout::{index_entry, Header, HEADER_LEN, INDEX_ENTRY_LEN, SECTOR};

/// The name of the file that shows the disk.
pub const DISK_NAME: &str = "disk.img";

/// What `statfs` reports. The format has no magic number of its own.
pub const MAGIC: u32 = u32::from_be_bytes(*b"lofi");

const ROOT: u64 = 1;
const DISK: u64 = 2;

/// A compressed lofi file. The index is read as it is needed.
pub struct Lofi {
    header: Header,
    payload_size: u64,
    /// Where the first segment starts.
    base: u64,
    /// Where the last segment ends.
    end: u64,
    uuid: [u8; 16],
}

impl Lofi {
    fn segment(&self, index: &mut Window<'_, impl Source>, number: u32) -> Result<Extent> {
        let entries = index.bytes(index_entry(number.into())?, 2 * INDEX_ENTRY_LEN)?;
        let mut entries = Fields::new(entries, Endian::Big);
        let start = self.base.saturating_add(entries.u64()?);
        let end = self.base.saturating_add(entries.u64()?);
        if start >= end || end > self.end {
            return Err(Error::Corrupt("segment index is out of order"));
        }
        let stored_len = end.minus(start)?;
        if stored_len > self.header.segment_size.plus(1)?.into() {
            return Err(Error::Corrupt("segment is too long"));
        }
        let offset = u64::from(number).times(self.header.segment_size.into())?;
        let len = self.payload_size.minus(offset)?;
        let len = len.min(self.header.segment_size.into());
        let mut unit = Unit::new(
            Location::main(start),
            stored_len.narrow()?,
            self.header.codec(),
            Length::Exactly(len.narrow()?),
        );
        unit.framing = Some(layout::unpack_segment);
        let data = Data::Encoded { unit, skip: 0 };
        Ok(Extent { offset, len, data })
    }
}

/// Hashes the header, the start of the index, and the total and the end of the stored bytes.
fn derive_uuid(source: &impl Source, end: u64) -> Result<[u8; 16]> {
    let len = end.min(2048);
    let (mut head, mut tail) = (Window::new(source), Window::new(source));
    Ok(uuid::derive(&[
        head.bytes(0, len.narrow()?)?,
        &end.to_be_bytes(),
        tail.bytes(end.minus(len)?, len.narrow()?)?,
    ]))
}

impl Format for Lofi {
    const NAME: &'static str = "lofi";

    type Node = ();

    fn open(source: &impl Source, _options: &Options) -> Result<Self> {
        let size = source.size(0).filter(|&size| size != 0);
        let size = size.ok_or(Error::Foreign)?;
        let mut window = Window::new(source);
        let header = Header::parse(window.bytes(0, size.min(HEADER_LEN as u64).narrow()?)?)
            .map_err(|error| source.explain(error, HEADER_LEN as u64))?;
        source.require(header.codec())?;
        let entry = |number: u32| {
            let bytes = source.read_array(index_entry(number.into())?)?;
            Ok::<_, Error>(u64::from_be_bytes(bytes))
        };
        let base = header.base()?;
        source.require_len(base)?;
        let end = base.saturating_add(entry(header.segments)?);
        source.require_len(end)?;
        if entry(0)? != 0 {
            return Err(Error::Corrupt("segment index does not start at 0"));
        }
        Ok(Self {
            header,
            payload_size: header.payload_size()?,
            base,
            end,
            uuid: derive_uuid(source, end)?,
        })
    }

    fn summary(&self) -> Summary {
        Summary {
            root: ROOT,
            magic: MAGIC,
            block_size: SECTOR,
            blocks: self.end.div_ceil(SECTOR.into()),
            inodes: 2,
            name_max: 255,
            unit_size: self.header.segment_size,
            uuid: self.uuid,
            algorithm: Some(self.header.algorithm),
            ..Summary::default()
        }
    }

    fn expected_len(&self) -> u64 {
        self.end
    }

    fn inode(&self, _source: &impl Source, id: u64) -> Result<(Attributes, ())> {
        let attributes = match id {
            ROOT => Attributes {
                number: ROOT,
                kind: Kind::Directory,
                permissions: 0o555,
                links: 2,
                ..Attributes::default()
            },
            DISK => Attributes {
                number: DISK,
                kind: Kind::File,
                permissions: 0o444,
                links: 1,
                size: self.payload_size,
                sectors: self.end.div_ceil(SECTOR.into()),
                compressed: true,
                ..Attributes::default()
            },
            _ => return Err(Error::Corrupt("no such inode")),
        };
        Ok((attributes, ()))
    }

    fn map(
        &self,
        source: &impl Source,
        (): &(),
        offset: u64,
        sink: &mut dyn Sink<Extent>,
    ) -> Result {
        let mut index = Window::new(source);
        let first = offset.wrapping_shr(self.header.segment_size.trailing_zeros());
        for number in first.narrow()?..self.header.segments {
            if sink(&self.segment(&mut index, number)?)? == Flow::Stop {
                break;
            }
        }
        Ok(())
    }

    fn read_dir(
        &self,
        _source: &impl Source,
        (): &(),
        position: u64,
        sink: &mut dyn FnMut(&DirEntry<'_>) -> Result<Flow>,
    ) -> Result {
        if position == 0 {
            sink(&DirEntry {
                name: DISK_NAME.as_bytes(),
                id: DISK,
                number: DISK,
                kind: Some(Kind::File),
                next: 1,
            })?;
        }
        Ok(())
    }

    fn lookup(&self, _source: &impl Source, (): &(), name: &[u8]) -> Result<Option<u64>> {
        Ok((name == DISK_NAME.as_bytes()).then_some(DISK))
    }

    fn parent(&self, _source: &impl Source, _id: u64, (): &()) -> Result<u64> {
        Ok(ROOT)
    }

    fn describe(&self, facts: Facts<'_>) {
        facts("byte order", &Endian::Big.name());
        facts("codec", &self.header.codec().name());
        facts("algorithm", &self.header.algorithm);
        facts("segment size", &self.header.segment_size);
        facts("segments", &self.header.segments);
        facts("disk size", &self.payload_size);
    }
}
