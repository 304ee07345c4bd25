// SPDX-License-Identifier: GPL-2.0

//! Writes an archive, decoding on all cores. A header cannot be taken back, so a file is read to its
//! end before its header is written.

use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::Path;

use super::batch::{Batch, Batches, Item, Role};
use super::compress::Compression;
use super::inode::{link_target, xattrs};
use super::pax::{self, Body, BLOCK};
use super::report::{Omission, Report};
use crate::failure::{Error, Result};
use crate::format::{Data, Flow, Inode, Kind};
use crate::inodes::Inodes;
use crate::parallel::in_parallel;
use crate::unfinished::write_whole;

/// The content that is held at once. A larger file is read twice: to check it, and to write it.
const HELD_BYTES: u64 = 32 << 20;
const HELD_ITEMS: usize = 1024;

/// A large file is decoded in pieces of this size.
const PIECE: u64 = 1 << 20;

/// Past this many parts of one file, its holes are written as zeros.
const MAX_PARTS: usize = 1 << 20;

/// What `tar` rounds an archive up to.
const RECORD: u64 = 20 * BLOCK;

/// Does [`write`] to a new file. `total` is the size of the content.
pub fn write_file(target: &Path, overwrite: bool, batches: &mut Batches<'_>, total: u64) -> Result {
    let compress = Compression::of(target)?;
    let _progress = batches.report.begin(total);
    write_whole(target, overwrite, |file| {
        compress.write(file, |writer| write(writer, batches))
    })
}

/// Writes all of the batches, starting with the one that is at hand.
pub fn write(writer: &mut dyn Write, batches: &mut Batches<'_>) -> Result {
    let mut output = Output {
        writer: BufWriter::with_capacity(PIECE as usize, writer),
        len: 0,
    };
    loop {
        let archiver = Archiver {
            image: batches.image,
            batch: &batches.batch,
            report: batches.report,
        };
        archiver.write_batch(&mut output)?;
        if !batches.advance()? {
            break;
        }
    }
    output.write(&[0; 2 * BLOCK as usize])?;
    output.pad_to(RECORD)?;
    Ok(output.writer.flush()?)
}

struct Output<'a> {
    writer: BufWriter<&'a mut dyn Write>,
    len: u64,
}

impl Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.len += bytes.len() as u64;
        self.writer.write_all(bytes)
    }

    fn pad_to(&mut self, multiple: u64) -> io::Result<()> {
        self.write(&vec![
            0;
            (self.len.next_multiple_of(multiple) - self.len)
                as usize
        ])
    }
}

struct Archiver<'a> {
    image: Inodes<'a>,
    batch: &'a Batch,
    report: &'a Report<'a>,
}

impl Archiver<'_> {
    fn write_batch(&self, output: &mut Output<'_>) -> Result<()> {
        let mut rest = &self.batch.items[..];
        while let Some(first) = rest.first() {
            self.report.go_on()?;
            let mut bytes = 0;
            let fits = |item: &&Item| {
                bytes += item.size;
                bytes <= HELD_BYTES
            };
            let count = rest.iter().take(HELD_ITEMS).take_while(fits).count();
            match count {
                0 => self.write_large(first, output)?,
                _ => self.write_small(&rest[..count], output)?,
            }
            rest = &rest[count.max(1)..];
        }
        Ok(())
    }

    fn write_small(&self, items: &[Item], output: &mut Output<'_>) -> Result<()> {
        let prepare = |index: usize| Ok(self.member(&items[index]));
        in_parallel(items.len(), 1, prepare, |index, member| {
            let item = &items[index];
            // Only now is it known whether the first name of a hard link was written.
            let member = match (item.role, member) {
                (Role::Link(first), Ok(Some(_))) => self.hard_link(item, first).map(Some),
                (_, member) => member,
            };
            match member {
                Ok(Some(bytes)) => output.write(&bytes).map(|()| self.keep(item))?,
                Ok(None) => self.report.omit(Omission::Socket),
                Err(error) => self.lose(item, error),
            }
            self.report.advance(item.size);
            Ok(())
        })
    }

    fn keep(&self, item: &Item) {
        self.batch.set_written(item);
        self.report.keep(|| self.batch.path(item));
    }

    fn lose(&self, item: &Item, error: Error) {
        (self.report).lose(&self.batch.path(item), error.in_file(self.image, item.id));
    }

    /// A whole member, or `None` for a socket. That of a hard link is left empty.
    fn member(&self, item: &Item) -> Result<Option<Vec<u8>>> {
        let inode = self.image.inode(item.id)?;
        Ok(Some(match (inode.attributes.kind, item.role) {
            (Kind::Socket, _) => return Ok(None),
            (_, Role::Link(_)) => Vec::new(),
            (Kind::Symlink, _) => self.header(
                item,
                &inode,
                &Body::Symlink(&link_target(self.image, &inode)?),
            ),
            (Kind::File, _) => {
                let parts = self.parts(&inode)?;
                let mut bytes = self.header(item, &inode, &Body::Content(&parts));
                for part in parts {
                    let at = bytes.len();
                    let len = (part.end - part.start) as usize;
                    bytes.reserve_exact(len + BLOCK as usize);
                    bytes.resize(at + len, 0);
                    self.image.read_at(&inode, &mut bytes[at..], part.start)?;
                }
                pax::pad(&mut bytes);
                bytes
            }
            _ => self.header(item, &inode, &Body::None),
        }))
    }

    fn header(&self, item: &Item, inode: &Inode, body: &Body<'_>) -> Vec<u8> {
        let path = self.batch.path(item);
        let xattrs = xattrs(self.image, inode, self.report, || path.clone());
        pax::member(&path, &inode.attributes, &xattrs, body)
    }

    fn hard_link(&self, item: &Item, first: u32) -> Result<Vec<u8>> {
        let first = self.batch.first(first)?;
        let target = self.batch.path_in(first.directory, &first.name);
        let stat = self.image.inode(item.id)?.attributes;
        Ok(pax::member(
            &self.batch.path(item),
            &stat,
            &[],
            &Body::HardLink(&target),
        ))
    }

    /// The parts of a file that are not holes, in whole blocks of the archive.
    fn parts(&self, inode: &Inode) -> Result<Vec<Range<u64>>> {
        let size = inode.attributes.size;
        let mut parts: Vec<Range<u64>> = Vec::new();
        self.image.for_each_extent(inode, 0..size, |extent, part| {
            let start = part.start - part.start % BLOCK;
            let end = size.min(part.end.next_multiple_of(BLOCK));
            let is_full = parts.len() == MAX_PARTS;
            match parts.last_mut() {
                _ if matches!(extent.data, Data::Hole) => {}
                Some(last) if last.end >= start || is_full => last.end = end,
                _ => parts.push(start..end),
            }
            Ok(Flow::Continue)
        })?;
        Ok(parts)
    }

    fn write_large(&self, item: &Item, output: &mut Output<'_>) -> Result<()> {
        let check = || {
            let inode = self.image.inode(item.id)?;
            let parts = self.parts(&inode)?;
            self.read(&inode, &parts, |_| Ok(()))?;
            Result::<_>::Ok((inode, parts))
        };
        match check() {
            Ok((inode, parts)) => {
                output.write(&self.header(item, &inode, &Body::Content(&parts)))?;
                self.read(&inode, &parts, |bytes| output.write(bytes))?;
                output.pad_to(BLOCK)?;
                self.keep(item);
            }
            Err(error) => self.lose(item, error),
        }
        self.report.advance(item.size);
        self.report.go_on()
    }

    /// Gives `sink` the bytes of `parts`, in order.
    fn read(
        &self,
        inode: &Inode,
        parts: &[Range<u64>],
        mut sink: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> Result<()> {
        let mut pieces = parts.iter().flat_map(|part| {
            let starts = part.clone().step_by(PIECE as usize);
            starts.map(|start| start..part.end.min(start + PIECE))
        });
        loop {
            self.report.go_on()?;
            let held: Vec<_> = pieces
                .by_ref()
                .take((HELD_BYTES / PIECE) as usize)
                .collect();
            if held.is_empty() {
                return Ok(());
            }
            let decode = |index: usize| {
                let mut bytes = vec![0; (held[index].end - held[index].start) as usize];
                self.image.read_at(inode, &mut bytes, held[index].start)?;
                Ok(bytes)
            };
            in_parallel(held.len(), 1, decode, |_, bytes| Ok(sink(&bytes)?))?;
        }
    }
}
