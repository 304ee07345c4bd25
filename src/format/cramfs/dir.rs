// SPDX-License-Identifier: GPL-2.0

//! Directories, and walks of the whole tree.

use super::layout::{Content, RawInode, INODE_LEN};
use crate::env::Buffer;
use crate::format::fields::{Checked, Endian};
use crate::format::window::Window;
use crate::format::{Error, Flow, Kind, Result, Source};

pub(super) struct Entry<'a> {
    /// Where the inode is in the image.
    pub(super) at: u32,
    pub(super) inode: RawInode,
    pub(super) name: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline]
    pub(super) fn read(
        window: &'a mut Window<'_, impl Source>,
        endian: Endian,
        at: u32,
    ) -> Result<Self> {
        let inode = RawInode::parse(window.bytes(at.into(), INODE_LEN as usize)?, endian)?;
        if inode.name_len == 0 {
            return Err(Error::Corrupt("invalid name in directory"));
        }
        let mut name = window.bytes(at.plus(INODE_LEN)?.into(), inode.name_len.into())?;
        while let [rest @ .., 0] = name {
            name = rest;
        }
        Ok(Self { at, inode, name })
    }

    #[inline]
    pub(super) fn end(&self) -> Result<u32> {
        self.at.plus(INODE_LEN)?.plus(self.inode.name_len.into())
    }

    /// Whether this looks like an entry. Nothing marks where one starts, so this is the only check
    /// on a position or an id that a user supplies.
    pub(super) fn is_plausible(&self) -> bool {
        self.inode.kind().is_some()
            && self.name.len().div_ceil(4) == usize::from(self.inode.name_len / 4)
            && !self.name.iter().any(|&byte| byte == 0 || byte == b'/')
    }
}

/// Visits a directory's entries, from the one that starts `position` bytes into it.
#[inline]
pub(super) fn scan(
    source: &impl Source,
    endian: Endian,
    directory: Content,
    position: u32,
    mut visit: impl FnMut(&Entry<'_>) -> Result<Flow>,
) -> Result<Flow> {
    let mut window = Window::new(source);
    let mut at = directory.offset.plus(position)?;
    let end = directory.offset.plus(directory.size)?;
    while at < end {
        let entry = Entry::read(&mut window, endian, at)?;
        at = entry.end()?;
        if at > end {
            return Err(Error::Corrupt("entry reaches outside its directory"));
        }
        if visit(&entry)? == Flow::Stop {
            return Ok(Flow::Stop);
        }
    }
    Ok(Flow::Continue)
}

/// Whether an entry seems to start `position` bytes into a directory.
pub(super) fn starts_entry(
    source: &impl Source,
    endian: Endian,
    directory: Content,
    position: u32,
) -> Result<bool> {
    let mut plausible = false;
    let outcome = scan(source, endian, directory, position, |entry| {
        plausible = entry.at % 4 == 0 && entry.is_plausible();
        Ok(Flow::Stop)
    });
    match outcome {
        Err(error) if !error.is_permanent() => Err(error),
        _ => Ok(plausible),
    }
}

/// Visits the entries of the directories under `root` that start at or before `limit`.
///
/// The last subdirectory goes first. `mkcramfs` lays the tree out depth first, so that heads
/// straight for whatever is at `limit`.
pub(super) fn walk(
    source: &impl Source,
    endian: Endian,
    root: Content,
    limit: u32,
    mut visit: impl FnMut(&Entry<'_>) -> Result<Flow>,
) -> Result {
    let mut pending = Stack::default();
    let mut unvisited = source.size(0).unwrap_or(0);
    let mut next = Some(root);
    while let Some(directory) = next {
        let flow = scan(source, endian, directory, 0, |entry| {
            unvisited = unvisited
                .checked_sub(entry.end()?.minus(entry.at)?.into())
                .ok_or(Error::Corrupt("directories overlap"))?;
            if entry.inode.kind() == Some(Kind::Directory) {
                match Content::of(&entry.inode, entry.at) {
                    Ok(inner) if inner.size != 0 && inner.offset <= limit => pending.push(inner)?,
                    _ => {}
                }
            }
            visit(entry)
        })?;
        next = pending.pop().filter(|_| flow == Flow::Continue);
    }
    Ok(())
}

#[derive(Default)]
struct Stack {
    items: Buffer<Content>,
    len: usize,
}

impl Stack {
    fn push(&mut self, item: Content) -> Result {
        if self.len == self.items.len() {
            let mut larger = Buffer::new(self.len.max(32).times(2)?).ok_or(Error::NoMemory)?;
            for (new, old) in larger.iter_mut().zip(self.items.iter()) {
                *new = *old;
            }
            self.items = larger;
        }
        *self.items.get_mut(self.len).ok_or(Error::NoMemory)? = item;
        self.len = self.len.plus(1)?;
        Ok(())
    }

    fn pop(&mut self) -> Option<Content> {
        self.len = self.len.checked_sub(1)?;
        self.items.get(self.len).copied()
    }
}
