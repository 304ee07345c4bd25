// SPDX-License-Identifier: GPL-2.0

//! Solaris compressed lofi. It holds a disk, which is shown as the one file `disk.img`.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | the header, the index and the segments |

pub mod layout;

use super::disk::{Disk, DiskFormat, Identity};
use super::fields::{Checked, Endian, Fields};
use super::window::Window;
use super::{
    uuid, Data, Error, Extent, Fact, FactSink, Flow, Length, Location, Result, Signature, Sink,
    Source, Unit,
};
use layout::{index_entry, Header, HEADER_LEN, INDEX_ENTRY_LEN};

/// What `statfs` reports. The format has no magic number of its own.
pub const MAGIC: u32 = u32::from_be_bytes(*b"lofi");

/// A compressed lofi file. The index is read as it is needed.
pub struct Lofi {
    header: Header,
    /// Where the first segment starts. The last ends at `disk.stored`.
    base: u64,
    disk: Disk,
    uuid: [u8; 16],
}

impl Lofi {
    fn segment(&self, index: &mut Window<'_, impl Source>, number: u32) -> Result<Extent> {
        let entries = index.bytes(index_entry(number.into())?, 2 * INDEX_ENTRY_LEN)?;
        let mut entries = Fields::new(entries, Endian::Big);
        let start = self.base.saturating_add(entries.u64()?);
        let end = self.base.saturating_add(entries.u64()?);
        if start >= end || end > self.disk.stored {
            return Err(Error::Corrupt("segment index is out of order"));
        }
        let stored_len = end.minus(start)?;
        if stored_len > self.header.segment_size.plus(1)?.into() {
            return Err(Error::Corrupt("segment is too long"));
        }
        let offset = u64::from(number).times(self.header.segment_size.into())?;
        let len = self.disk.size.minus(offset)?;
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

impl DiskFormat for Lofi {
    const NAME: &'static str = "lofi";

    const SIGNATURES: &'static [Signature] = &[layout::SIGNATURE];

    fn open(source: &impl Source) -> Result<Self> {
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
            base,
            disk: Disk {
                size: header.payload_size()?,
                stored: end,
                compressed: true,
            },
            uuid: derive_uuid(source, end)?,
        })
    }

    fn disk(&self) -> &Disk {
        &self.disk
    }

    fn identity(&self) -> Identity {
        Identity {
            magic: MAGIC,
            unit_size: self.header.segment_size,
            uuid: self.uuid,
            algorithm: Some(self.header.algorithm),
        }
    }

    fn map(&self, source: &impl Source, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        let mut index = Window::new(source);
        let first = offset.wrapping_shr(self.header.segment_size.trailing_zeros());
        for number in first.narrow()?..self.header.segments {
            if sink(&self.segment(&mut index, number)?)? == Flow::Stop {
                break;
            }
        }
        Ok(())
    }

    fn facts(&self, tell: FactSink<'_>) {
        tell(Fact::ByteOrder(Endian::Big));
        tell(Fact::Codec(self.header.codec()));
        tell(Fact::Text("algorithm", &self.header.algorithm));
        tell(Fact::Number(
            "segment size",
            self.header.segment_size.into(),
        ));
        tell(Fact::Number("segments", self.header.segments.into()));
    }
}
