// SPDX-License-Identifier: GPL-2.0

//! Reading an inode: its attributes, and how it is indexed.

use super::content::View;
use super::cursor::{align, Chunk, Cursor};
use super::layout::{
    advice, chunk_format, incompat, inode_format, join, MapHeader, RawInode, Superblock,
    EXTENDED_INODE_LEN, INODE_SLOT_LEN, NID_IN_METABOX, NO_BLOCK_32, NO_BLOCK_48, XATTR_HEADER_LEN,
};
use super::node::{Checkpoints, Mapping, Node};
use super::uncompressed::ChunkTable;
use crate::format::fields::Checked;
use crate::format::{limits, Attributes, Error, Kind, Result, Source, Timestamp};

pub(super) fn read(image: View<'_, impl Source>, nid: u64) -> Result<(Attributes, Node)> {
    let superblock = &image.tables.superblock;
    let in_metabox = nid & NID_IN_METABOX != 0;
    let mut at = (nid & !NID_IN_METABOX).times(INODE_SLOT_LEN as u64)?;
    if !in_metabox {
        at = at.plus(superblock.bytes(superblock.inodes_block.into())?)?;
    }
    let space = |at| image.metadata(in_metabox, at);
    let mut cursor = Cursor::new(&space);
    let (raw, len) = match cursor.bytes(at, INODE_SLOT_LEN)? {
        slot @ [format, ..] if u16::from(*format) & inode_format::EXTENDED == 0 => {
            (RawInode::parse_compact(slot, superblock)?, INODE_SLOT_LEN)
        }
        _ => {
            let bytes = cursor.bytes(at, EXTENDED_INODE_LEN)?;
            (RawInode::parse_extended(bytes)?, EXTENDED_INODE_LEN)
        }
    };
    if raw.format & !inode_format::KNOWN != 0 {
        return Err(Error::Unknown("inode format", raw.format.into()));
    }
    if raw.size > limits::FILE {
        return Err(Error::Limit("file size near 2^63"));
    }
    let kind = Kind::from_mode(raw.mode)?;
    let xattrs_len = match raw.xattr_words.checked_sub(1) {
        Some(words) => u32::from(words).times(4)?.plus(XATTR_HEADER_LEN)?,
        None => 0,
    };
    let mut node = Node {
        size: raw.size,
        body_at: at.plus(len as u64)?.plus(xattrs_len.into())?,
        xattrs_len,
        in_metabox,
        mapping: Mapping::None,
    };
    if raw.size != 0 && matches!(kind, Kind::File | Kind::Directory | Kind::Symlink) {
        node.mapping = mapping(superblock, &mut cursor, &raw, node.body_at)?;
    }
    let compressed = matches!(
        data_layout(&raw),
        inode_format::FULL_INDEX | inode_format::COMPACT_INDEX
    );
    let stored_len = match node.mapping {
        Mapping::None => 0,
        Mapping::Chunks { format } => {
            let table = ChunkTable::new(superblock, &node, format)?;
            table.stored_len(&mut cursor, &image.tables.devices)?
        }
        _ if compressed => superblock.bytes(wide_data(&raw))?,
        _ => raw.size,
    };
    let time = Timestamp {
        seconds: raw.seconds as i64,
        nanoseconds: raw.nanoseconds.min(999_999_999),
    };
    let is_device = matches!(kind, Kind::CharDevice | Kind::BlockDevice);
    let attributes = Attributes {
        number: superblock.inode_number(nid),
        kind,
        permissions: raw.mode & 0o7777,
        uid: raw.uid,
        gid: raw.gid,
        links: raw.links,
        size: raw.size,
        sectors: align(stored_len, superblock.block_size().into())? / 512,
        atime: time,
        mtime: time,
        ctime: time,
        device: if is_device { raw.data } else { 0 },
        compressed,
        has_xattrs: xattrs_len > XATTR_HEADER_LEN,
        flags: None,
    };
    Ok((attributes, node))
}

fn data_layout(raw: &RawInode) -> u16 {
    (raw.format >> 1) & 7
}

fn wide_data(raw: &RawInode) -> u64 {
    join(raw.data_high.unwrap_or(0), raw.data)
}

#[inline]
fn mapping(
    superblock: &Superblock,
    cursor: &mut Cursor<'_, impl Chunk>,
    raw: &RawInode,
    body_at: u64,
) -> Result<Mapping> {
    let block = wide_data(raw);
    Ok(match data_layout(raw) {
        inode_format::FLAT if block == raw.data_high.map_or(NO_BLOCK_32, |_| NO_BLOCK_48) => {
            Mapping::None
        }
        inode_format::FLAT => Mapping::Flat { block },
        inode_format::FLAT_INLINE => Mapping::FlatInline { block },
        inode_format::CHUNKS => match raw.data as u16 {
            format if format & !chunk_format::KNOWN == 0 => Mapping::Chunks { format },
            format => return Err(Error::Unknown("chunk format", format.into())),
        },
        layout @ (inode_format::FULL_INDEX | inode_format::COMPACT_INDEX) => {
            let header = MapHeader(cursor.fields(align(body_at, MapHeader::LEN)?, 8)?.u64()?);
            compressed_mapping(superblock, header, layout == inode_format::COMPACT_INDEX)?
        }
        layout => return Err(Error::Unknown("data layout", layout.into())),
    })
}

fn compressed_mapping(
    superblock: &Superblock,
    header: MapHeader,
    compact: bool,
) -> Result<Mapping> {
    if let Some(at) = header.whole_fragment() {
        return Ok(Mapping::Fragment { at });
    }
    if !compact && header.advises(advice::RECORDS) {
        return Ok(Mapping::Records(header, Checkpoints::default()));
    }
    if header.advises(advice::BIG) && !superblock.has(incompat::BIG_PCLUSTER) {
        return Err(Error::Corrupt("file uses undeclared big pclusters"));
    }
    if !compact {
        return Ok(Mapping::FullIndex(header));
    }
    if header.advises(advice::BIG_FIRST) != header.advises(advice::BIG_SECOND) {
        return Err(Error::Corrupt(
            "compact index mixes big and small pclusters",
        ));
    }
    Ok(Mapping::CompactIndex(header))
}
