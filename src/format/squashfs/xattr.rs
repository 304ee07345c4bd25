// SPDX-License-Identifier: GPL-2.0

//! Extended attributes. An inode's index selects a run of keys and values, which inodes may share.

use super::metadata::Cursor;
use super::position::Position;
use super::records::{Superblock, XattrTable, NO_TABLE};
use super::state::Squashfs;
use crate::codec::copy_prefix;
use crate::format::fields::{Checked, Fields};
use crate::format::{Error, Flow, Result, Sink, Source};

const PREFIXES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
/// In a key's type: the value is a reference to a value stored elsewhere.
const OUT_OF_LINE: u16 = 0x100;
const HEADER_LEN: usize = 16;
const ID_LEN: u32 = 16;
const NAME_MAX: usize = 255;
const VALUE_MAX: u32 = 65536;
const COUNT_MAX: u32 = 65535;

impl XattrTable {
    pub fn read(source: &impl Source, superblock: &Superblock) -> Result<Option<Self>> {
        const MISPLACED: Error = Error::Corrupt("xattr table does not fit the image");

        if superblock.xattr_table == NO_TABLE {
            return Ok(None);
        }
        let pointers = superblock.xattr_table.saturating_add(HEADER_LEN as u64);
        if pointers > superblock.bytes_used {
            return Err(MISPLACED);
        }
        let header: [u8; HEADER_LEN] = source.read_array(superblock.xattr_table)?;
        let mut fields = Fields::new(&header, superblock.endian);
        let (pairs, ids) = (fields.u64()?, fields.u32()?);
        if !superblock.holds_table(pointers, ids, ID_LEN) {
            return Err(MISPLACED);
        }
        Ok(Some(Self {
            pairs,
            pointers,
            ids,
        }))
    }
}

/// What precedes a name.
struct Key {
    /// `None` for a namespace that is not known.
    prefix: Option<&'static [u8]>,
    out_of_line: bool,
    name_len: usize,
}

impl Key {
    fn read(cursor: &mut Cursor<'_, impl Source>) -> Result<Self> {
        let type_code = cursor.u16()?;
        let key = Self {
            prefix: PREFIXES.get(usize::from(type_code as u8)).copied(),
            out_of_line: type_code & OUT_OF_LINE != 0,
            name_len: cursor.u16()?.into(),
        };
        if key.name_len.plus(key.prefix.unwrap_or_default().len())? > NAME_MAX {
            return Err(Error::Limit("xattr name longer than 255 bytes"));
        }
        Ok(key)
    }
}

fn value_len(cursor: &mut Cursor<'_, impl Source>) -> Result<u32> {
    match cursor.u32()? {
        len @ ..=VALUE_MAX => Ok(len),
        _ => Err(Error::Limit("xattr value above 64 KiB")),
    }
}

fn skip_value(cursor: &mut Cursor<'_, impl Source>) -> Result {
    let len = value_len(cursor)?;
    cursor.skip(len.into())
}

impl Squashfs {
    fn pair_position(&self, reference: u64) -> Result<Position> {
        Position::from_reference(
            self.xattrs.as_ref().map_or(0, |table| table.pairs),
            reference,
        )
    }

    /// Where the pairs with this index start, and how many they are.
    #[inline(never)]
    fn pairs(&self, source: &impl Source, index: u32) -> Result<(Position, u32)> {
        let table = (self.xattrs.as_ref())
            .filter(|table| index < table.ids)
            .ok_or(Error::Corrupt("xattr index is out of range"))?;
        let mut cursor = self.table_entry(source, table.pointers, index, ID_LEN)?;
        match (self.pair_position(cursor.u64()?)?, cursor.u32()?) {
            pairs @ (_, ..=COUNT_MAX) => Ok(pairs),
            _ => Err(Error::Limit("more than 65535 xattrs on one inode")),
        }
    }

    pub(super) fn xattr_names(
        &self,
        source: &impl Source,
        index: u32,
        sink: &mut dyn Sink<[u8]>,
    ) -> Result {
        let (at, count) = self.pairs(source, index)?;
        let mut cursor = self.cursor(source, at);
        let mut buffer = [0; NAME_MAX];
        for _ in 0..count {
            let key = Key::read(&mut cursor)?;
            let start = copy_prefix(&mut buffer, key.prefix.unwrap_or_default());
            let name = buffer
                .get_mut(..start.plus(key.name_len)?)
                .unwrap_or_default();
            cursor.read(name.get_mut(start..).unwrap_or_default())?;
            if key.prefix.is_some() && sink(name)? == Flow::Stop {
                break;
            }
            skip_value(&mut cursor)?;
        }
        Ok(())
    }

    pub(super) fn xattr_value(
        &self,
        source: &impl Source,
        index: u32,
        wanted: &[u8],
        value: &mut [u8],
    ) -> Result<Option<usize>> {
        let (at, count) = self.pairs(source, index)?;
        let mut cursor = self.cursor(source, at);
        let mut spill = [0; NAME_MAX];
        for _ in 0..count {
            let key = Key::read(&mut cursor)?;
            let name = cursor.take(key.name_len, &mut spill)?;
            if key.prefix.and_then(|prefix| wanted.strip_prefix(prefix)) != Some(name) {
                skip_value(&mut cursor)?;
                continue;
            }
            if key.out_of_line {
                value_len(&mut cursor)?;
                let at = self.pair_position(cursor.u64()?)?;
                cursor.seek(at);
            }
            let len = value_len(&mut cursor)? as usize;
            if let Some(value) = value.get_mut(..len) {
                cursor.read(value)?;
            }
            return Ok(Some(len));
        }
        Ok(None)
    }
}
