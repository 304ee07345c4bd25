// SPDX-License-Identifier: GPL-2.0

//! cloop 2, Knoppix's compressed loop file. It holds a disk, shown as the one file `disk.img`.
//!
//! | Module | Job |
//! |---|---|
//! | `layout` | the header, the index and the blocks |

mod layout;

use super::disk::{Disk, DiskFormat, Identity};
use super::fields::{Checked, Endian, Fields};
use super::window::Window;
use super::{
    uuid, Data, Error, Extent, Fact, FactSink, Flow, Length, Location, Result, Signature, Sink,
    Source, Unit,
};
use crate::codec::Codec;
use layout::{index_entry, Header, HEADER_LEN, INDEX_ENTRY_LEN, SIGNATURE_LEN};

/// What `statfs` reports. The format has no magic number of its own.
const MAGIC: u32 = u32::from_be_bytes(*b"clop");

/// How much of each end of the file goes into the UUID.
const IDENTIFYING: u64 = 2048;

/// A cloop file. The index is read as it is needed.
pub struct Cloop {
    header: Header,
    /// Where the index ends. The blocks lie between there and `disk.stored`.
    base: u64,
    disk: Disk,
    uuid: [u8; 16],
}

impl Cloop {
    fn block(&self, index: &mut Window<'_, impl Source>, number: u32) -> Result<Extent> {
        let entries = index.bytes(index_entry(number)?, 2 * INDEX_ENTRY_LEN)?;
        let mut entries = Fields::new(entries, Endian::Big);
        let (start, end) = (entries.u64()?, entries.u64()?);
        if start < self.base || start > end || end > self.disk.stored {
            return Err(Error::Corrupt("block index is out of order"));
        }
        let len = self.header.block_size.get();
        let data = match end.minus(start)? {
            0 if self.header.is_uzip => Data::Hole,
            // No DEFLATE encoder makes a block much longer.
            stored_len if stored_len > len.times(2)? => {
                return Err(Error::Corrupt("block is too long"));
            }
            stored_len => {
                let (start, decoded) = (Location::main(start), Length::Exactly(len.narrow()?));
                let mut unit = Unit::new(start, stored_len.narrow()?, Codec::Zlib, decoded);
                if number.plus(1)? == self.header.blocks {
                    unit.framing = Some(layout::pad_with_zeros);
                }
                Data::Encoded { unit, skip: 0 }
            }
        };
        let offset = len.times(number.into())?;
        Ok(Extent { offset, len, data })
    }
}

/// Hashes the header, the start of the index, and the end of the stored bytes.
fn derive_uuid(source: &impl Source, end: u64) -> Result<[u8; 16]> {
    let len = end.min(IDENTIFYING);
    let (mut head, mut tail) = (Window::new(source), Window::new(source));
    Ok(uuid::derive(&[
        head.bytes(0, len.narrow()?)?,
        tail.bytes(end.minus(len)?, len.narrow()?)?,
    ]))
}

impl DiskFormat for Cloop {
    const NAME: &'static str = "cloop";

    const SIGNATURES: &'static [Signature] = &[layout::SIGNATURE];

    fn open(source: &impl Source) -> Result<Self> {
        let size = source.size(0).unwrap_or(0);
        if size < SIGNATURE_LEN as u64 {
            return Err(Error::Foreign);
        }
        layout::check_signature(&source.read_array(0)?)?;
        source.require_len(HEADER_LEN as u64)?;
        let header = Header::parse(&source.read_array(0)?)?;
        source.require(Codec::Zlib)?;
        let last_entry = index_entry(header.blocks)?;
        let base = last_entry.plus(INDEX_ENTRY_LEN as u64)?;
        source.require_len(base)?;
        let end = u64::from_be_bytes(source.read_array(last_entry)?);
        source.require_len(end)?;
        if end < base {
            return Err(Error::Corrupt("block index is out of order"));
        }
        Ok(Self {
            base,
            disk: Disk {
                size: header.block_size.get().times(header.blocks.into())?,
                stored: end,
                compressed: true,
            },
            uuid: derive_uuid(source, end)?,
            header,
        })
    }

    fn disk(&self) -> &Disk {
        &self.disk
    }

    fn identity(&self) -> Identity {
        Identity {
            magic: MAGIC,
            unit_size: self.header.block_size.get() as u32,
            uuid: self.uuid,
            algorithm: None,
        }
    }

    fn map(&self, source: &impl Source, offset: u64, sink: &mut dyn Sink<Extent>) -> Result {
        let mut index = Window::new(source);
        for number in (offset / self.header.block_size).narrow()?..self.header.blocks {
            if sink(&self.block(&mut index, number)?)? == Flow::Stop {
                break;
            }
        }
        Ok(())
    }

    fn facts(&self, tell: FactSink<'_>) {
        tell(Fact::Version(&"2.0"));
        tell(Fact::ByteOrder(Endian::Big));
        tell(Fact::Codec(Codec::Zlib));
        if self.header.is_uzip {
            tell(Fact::Variant(&"FreeBSD uzip"));
        }
        tell(Fact::Number(
            "disk block size",
            self.header.block_size.into(),
        ));
        tell(Fact::Number("disk blocks", self.header.blocks.into()));
    }
}
