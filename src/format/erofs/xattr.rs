// SPDX-License-Identifier: GPL-2.0

//! Inline and shared xattrs, and long prefixes.
//!
//! After an inode come a header, the ids of its shared entries, and its own entries. A name is a
//! namespace, then perhaps a long prefix from the image's table, then the entry's own suffix.

use super::content::View;
use super::cursor::{align, Chunk, Cursor};
use super::layout::{compat, NAME_MAX, XATTR_HEADER_LEN};
use super::node::Node;
use super::xxh32::xxh32;
use crate::codec::copy_prefix;
use crate::env::Buffer;
use crate::format::fields::Checked;
use crate::format::{Error, Flow, Result, Sink, Source};

/// The namespaces that Linux shows, by their numbers.
const NAMESPACES: [(u8, &[u8]); 5] = [
    (1, b"user."),
    (2, b"system.posix_acl_access"),
    (3, b"system.posix_acl_default"),
    (4, b"trusted."),
    (6, b"security."),
];

/// In an entry's namespace field: the other bits number a long prefix.
const LONG_PREFIX: u8 = 0x80;
const FILTER_SEED: u32 = 0x25bb_e08f;
const ENTRY_HEADER_LEN: u64 = 4;

#[derive(Default)]
struct Prefix {
    namespace: u8,
    text: Buffer<u8>,
}

/// The image's long prefixes.
#[derive(Default)]
pub(super) struct Prefixes(Buffer<Prefix>);

impl Prefixes {
    #[inline(never)]
    pub(super) fn read(image: View<'_, impl Source>) -> Result<Self> {
        let (tables, superblock) = (image.tables, &image.tables.superblock);
        let plain = superblock.compat & compat::PLAIN_XATTR_PREFIXES != 0;
        let holder = tables
            .metabox
            .as_ref()
            .or(tables.packed.as_ref())
            .filter(|_| !plain);
        let space = |at| match holder {
            Some(node) => image.content(node, at),
            None => image.metadata(false, at),
        };
        let mut cursor = Cursor::new(&space);
        let count = superblock.prefix_count.min(LONG_PREFIX);
        let mut table = Buffer::<Prefix>::new(count.into()).ok_or(Error::NoMemory)?;
        let mut at = u64::from(superblock.prefixes_at).times(4)?;
        for prefix in table.iter_mut() {
            let mut fields = cursor.fields(at, 3)?;
            let len = usize::from(fields.u16()?).wrapping_sub(1);
            if len > NAME_MAX {
                return Err(Error::Corrupt("xattr prefix has an invalid length"));
            }
            prefix.namespace = fields.u8()?;
            prefix.text = Buffer::new(len).ok_or(Error::NoMemory)?;
            at = at.plus(3)?;
            cursor.read(at, &mut prefix.text)?;
            at = align(at.plus(len as u64)?, 4)?;
        }
        Ok(Self(table))
    }

    /// The namespace and long prefix that an entry's namespace field stands for.
    fn expand(&self, field: u8) -> Result<(u8, &[u8])> {
        if field & LONG_PREFIX == 0 {
            return Ok((field, &[]));
        }
        match self.0.get(usize::from(field & !LONG_PREFIX)) {
            Some(prefix) => Ok((prefix.namespace, &prefix.text)),
            None => Err(Error::Corrupt("xattr prefix is not in the table")),
        }
    }
}

struct Entry<'a> {
    namespace: u8,
    prefix: &'a [u8],
    suffix_at: u64,
    suffix_len: usize,
    value_len: usize,
}

impl<'a> Entry<'a> {
    fn read(prefixes: &'a Prefixes, cursor: &mut Cursor<'_, impl Chunk>, at: u64) -> Result<Self> {
        let mut fields = cursor.fields(at, ENTRY_HEADER_LEN as usize)?;
        let suffix_len = fields.u8()?.into();
        let (namespace, prefix) = prefixes.expand(fields.u8()?)?;
        Ok(Self {
            namespace,
            prefix,
            suffix_at: at.plus(ENTRY_HEADER_LEN)?,
            suffix_len,
            value_len: fields.u16()?.into(),
        })
    }

    fn value_at(&self) -> Result<u64> {
        self.suffix_at.plus(self.suffix_len as u64)
    }
}

/// Takes an entry, and a cursor on the space that holds it.
type Visit<'a, C> = &'a mut dyn FnMut(&Entry<'_>, &mut Cursor<'_, C>) -> Result<Flow>;

/// Visits an inode's own entries and then its shared ones, unless its name filter has one of the
/// `absent` bits.
#[inline(never)]
fn walk<S: Source>(
    image: View<'_, S>,
    prefixes: &Prefixes,
    node: &Node,
    absent: u32,
    visit: Visit<'_, S::Chunk>,
) -> Result {
    const OVERRUN: Error = Error::Corrupt("xattrs overrun their space in the inode");

    let superblock = &image.tables.superblock;
    let own_space = |at| image.metadata(node.in_metabox, at);
    let mut own = Cursor::new(&own_space);
    let header_at = node.body_at.minus(node.xattrs_len.into())?;
    let mut header = own.fields(header_at, XATTR_HEADER_LEN as usize)?;
    if header.u32()? & absent != 0 {
        return Ok(());
    }
    let ids_at = header_at.plus(XATTR_HEADER_LEN.into())?;
    let ids_end = ids_at.plus(u64::from(header.u8()?).times(4)?)?;
    if ids_end > node.body_at {
        return Err(OVERRUN);
    }

    let mut at = ids_end;
    while at < node.body_at {
        let entry = Entry::read(prefixes, &mut own, at)?;
        at = align(entry.value_at()?.plus(entry.value_len as u64)?, 4)?;
        if at > node.body_at {
            return Err(OVERRUN);
        }
        if visit(&entry, &mut own)? == Flow::Stop {
            return Ok(());
        }
    }

    let in_metabox = superblock.compat & compat::SHARED_XATTRS_IN_METABOX != 0;
    let shared_space = |at| image.metadata(in_metabox, at);
    let mut shared = Cursor::new(&shared_space);
    let table_at = superblock.bytes(superblock.xattrs_block.into())?;
    for id_at in (ids_at..ids_end).step_by(4) {
        let id = u64::from(own.fields(id_at, 4)?.u32()?);
        let entry = Entry::read(prefixes, &mut shared, table_at.plus(id.times(4)?)?)?;
        if visit(&entry, &mut shared)? == Flow::Stop {
            break;
        }
    }
    Ok(())
}

pub(super) fn list(
    image: View<'_, impl Source>,
    prefixes: &Prefixes,
    node: &Node,
    sink: &mut dyn Sink<[u8]>,
) -> Result {
    let mut name = [0; NAME_MAX];
    walk(image, prefixes, node, 0, &mut |entry, cursor| {
        let Some((_, namespace)) = NAMESPACES.iter().find(|known| known.0 == entry.namespace)
        else {
            return Ok(Flow::Continue);
        };
        let suffix = cursor.bytes(entry.suffix_at, entry.suffix_len)?;
        let mut len = 0;
        for part in [namespace, entry.prefix, suffix] {
            if copy_prefix(name.get_mut(len..).unwrap_or_default(), part) < part.len() {
                return Err(Error::Corrupt("xattr name is too long"));
            }
            len = len.plus(part.len())?;
        }
        sink(name.get(..len).unwrap_or_default())
    })
}

pub(super) fn get(
    image: View<'_, impl Source>,
    prefixes: &Prefixes,
    node: &Node,
    name: &[u8],
    value: &mut [u8],
) -> Result<Option<usize>> {
    let split = |&(number, text): &(u8, &[u8])| Some((number, name.strip_prefix(text)?));
    match NAMESPACES.iter().find_map(split) {
        Some(name) => find(image, prefixes, node, name, value),
        None => Ok(None),
    }
}

pub(super) fn fingerprint(
    image: View<'_, impl Source>,
    prefixes: &Prefixes,
    node: &Node,
    value: &mut [u8],
) -> Result<Option<usize>> {
    let superblock = &image.tables.superblock;
    match prefixes.0.get(usize::from(superblock.fingerprint_prefix)) {
        Some(name) if superblock.compat & compat::FINGERPRINTS != 0 => {
            find(image, prefixes, node, (name.namespace, &name.text), value)
        }
        _ => Ok(None),
    }
}

fn find(
    image: View<'_, impl Source>,
    prefixes: &Prefixes,
    node: &Node,
    (namespace, name): (u8, &[u8]),
    value: &mut [u8],
) -> Result<Option<usize>> {
    let superblock = &image.tables.superblock;
    let absent = if superblock.compat & compat::XATTR_FILTER != 0 && superblock.filter_version == 0
    {
        1 << (xxh32(name, FILTER_SEED.wrapping_add(namespace.into())) % u32::BITS)
    } else {
        0
    };
    let mut found = None;
    walk(image, prefixes, node, absent, &mut |entry, cursor| {
        let suffix = match name.strip_prefix(entry.prefix) {
            Some(suffix) if entry.namespace == namespace && entry.suffix_len == suffix.len() => {
                suffix
            }
            _ => return Ok(Flow::Continue),
        };
        if cursor.bytes(entry.suffix_at, entry.suffix_len)? != suffix {
            return Ok(Flow::Continue);
        }
        if let Some(value) = value.get_mut(..entry.value_len) {
            cursor.read(entry.value_at()?, value)?;
        }
        found = Some(entry.value_len);
        Ok(Flow::Stop)
    })?;
    Ok(found)
}
