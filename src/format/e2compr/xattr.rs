// SPDX-License-Identifier: GPL-2.0

//! Xattrs, in the spare room of a large inode and in a block, and the ACLs among them.

use super::layout::{split_inode, u32_at};
use super::node::Node;
use super::superblock::Superblock;
use crate::codec::copy_prefix;
use crate::format::fields::{Checked, Fields};
use crate::format::window::Window;
use crate::format::{Error, Flow, Result, Sink, Source};

const MAGIC: u32 = 0xea02_0000;
const BLOCK_HEADER_LEN: usize = 32;
/// Where the header says how many blocks the xattrs take.
const BLOCK_COUNT: usize = 8;
const NAME_MAX: usize = 255;

const INDEX_ACCESS_ACL: u8 = 2;
const INDEX_DEFAULT_ACL: u8 = 3;

const STORED_ACL_VERSION: u32 = 1;
const GETXATTR_ACL_VERSION: u32 = 2;

struct Xattr<'a> {
    prefix: &'static [u8],
    suffix: &'a [u8],
    value: &'a [u8],
    is_acl: bool,
}

/// The namespaces that Linux shows.
fn prefix(index: u8) -> Option<&'static [u8]> {
    Some(match index {
        1 => b"user.",
        INDEX_ACCESS_ACL => b"system.posix_acl_access",
        INDEX_DEFAULT_ACL => b"system.posix_acl_default",
        4 => b"trusted.",
        6 => b"security.",
        _ => return None,
    })
}

/// The entries in an inode's spare room, if there are any.
pub(super) fn in_inode(spare: &[u8]) -> Option<&[u8]> {
    let entries = spare.strip_prefix(&MAGIC.to_le_bytes())?;
    (u32_at(entries, 0).ok()? != 0).then_some(entries)
}

/// See [`Format::list_xattrs`](crate::format::Format::list_xattrs).
pub(super) fn list(
    superblock: &Superblock,
    source: &impl Source,
    node: &Node,
    sink: &mut dyn Sink<[u8]>,
) -> Result {
    let mut buffer = [0; NAME_MAX];
    for_each(superblock, source, node, &mut |xattr| {
        let name = buffer.get_mut(..xattr.prefix.len().plus(xattr.suffix.len())?);
        let name = name.ok_or(Error::Corrupt("xattr name is too long"))?;
        for (to, from) in name.iter_mut().zip(xattr.prefix.iter().chain(xattr.suffix)) {
            *to = *from;
        }
        sink(name)
    })
}

/// See [`Format::get_xattr`](crate::format::Format::get_xattr).
pub(super) fn get(
    superblock: &Superblock,
    source: &impl Source,
    node: &Node,
    name: &[u8],
    value: &mut [u8],
) -> Result<Option<usize>> {
    let mut len = None;
    for_each(superblock, source, node, &mut |xattr| {
        if name.strip_prefix(xattr.prefix) != Some(xattr.suffix) {
            return Ok(Flow::Continue);
        }
        len = Some(if xattr.is_acl {
            convert_acl(xattr.value, value)?
        } else {
            copy_prefix(value, xattr.value);
            xattr.value.len()
        });
        Ok(Flow::Stop)
    })?;
    Ok(len)
}

type Visit<'a> = &'a mut dyn FnMut(&Xattr<'_>) -> Result<Flow>;

fn for_each(
    superblock: &Superblock,
    source: &impl Source,
    node: &Node,
    visit: Visit<'_>,
) -> Result {
    let mut window = Window::new(source);
    let (_, spare) = split_inode(window.bytes(node.offset, superblock.inode_len.into())?)?;
    let flow = in_inode(spare).map_or(Ok(Flow::Continue), |area| scan(area, 0, visit))?;
    if flow == Flow::Stop || node.xattr_block == 0 {
        return Ok(());
    }
    let offset = superblock.block_offset(node.xattr_block)?;
    let block = window.bytes(offset, superblock.block_size as usize)?;
    if u32_at(block, 0)? != MAGIC || u32_at(block, BLOCK_COUNT)? != 1 {
        return Err(Error::Corrupt("invalid xattr block"));
    }
    scan(block, BLOCK_HEADER_LEN, visit).map(drop)
}

/// Visits the entries from `start` of `area`. Their values are elsewhere in `area`.
fn scan(area: &[u8], start: usize, visit: Visit<'_>) -> Result<Flow> {
    let mut fields = *Fields::little(area).skip(start)?;
    while u32_at(fields.rest(), 0)? != 0 {
        let (name_len, index) = (usize::from(fields.u8()?), fields.u8()?);
        let value_offset = usize::from(fields.u16()?);
        let (value_inode, value_len) = (fields.u32()?, fields.u32()? as usize);
        let suffix = fields.skip(4)?.bytes(name_len)?;
        fields.skip(name_len.wrapping_neg() % 4)?;
        let value = area
            .get(value_offset..)
            .and_then(|rest| rest.get(..value_len))
            .filter(|_| value_inode == 0)
            .ok_or(Error::Corrupt("xattr value is outside its block"))?;
        let Some(prefix) = prefix(index) else {
            continue;
        };
        let xattr = Xattr {
            prefix,
            suffix,
            value,
            is_acl: matches!(index, INDEX_ACCESS_ACL | INDEX_DEFAULT_ACL),
        };
        if visit(&xattr)? == Flow::Stop {
            return Ok(Flow::Stop);
        }
    }
    Ok(Flow::Continue)
}

/// Writes as much of the ACL as fits, and returns its whole length. ext2 leaves out the id of an
/// entry that names nobody, where `getxattr` gives -1.
fn convert_acl(stored: &[u8], output: &mut [u8]) -> Result<usize> {
    const INVALID: Error = Error::Corrupt("invalid ACL");
    const USER: u16 = 0x2;
    const GROUP: u16 = 0x8;
    const OWNER_GROUP_MASK_OTHER: [u16; 4] = [0x1, 0x4, 0x10, 0x20];

    let mut len = 0;
    let mut put = |word: u32| {
        copy_prefix(
            output.get_mut(len..).unwrap_or_default(),
            &word.to_le_bytes(),
        );
        len = len.saturating_add(4);
    };
    let mut fields = Fields::little(stored);
    if fields.u32() != Ok(STORED_ACL_VERSION) {
        return Err(INVALID);
    }
    put(GETXATTR_ACL_VERSION);
    while !fields.rest().is_empty() {
        let tag_and_permissions = fields.u32()?;
        put(tag_and_permissions);
        put(match tag_and_permissions as u16 {
            USER | GROUP => fields.u32()?,
            tag if OWNER_GROUP_MASK_OTHER.contains(&tag) => u32::MAX,
            _ => return Err(INVALID),
        });
    }
    Ok(len)
}
