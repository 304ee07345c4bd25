// SPDX-License-Identifier: GPL-2.0

//! Writes an archive, decoding on all cores. A header cannot be taken back, so a file is read to its
//! end before its header is written.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{ensure, Context, Result};
use rustix::fs::{self as sys, Mode, OFlags};
use zrofs::format::{Data, Flow, Inode, Kind};
use zrofs::image::Image;

use super::file::Unfinished;
use super::inode::{link_target, xattrs};
use super::interrupt;
use super::pax::{self, Body, BLOCK};
use super::plan::{Item, Plan, Planner, Role};
use super::report::{Omission, Report};
use crate::rewrite::in_parallel;

/// The content that is held at once. A larger file is read twice: to check it, and to write it.
const HELD_BYTES: u64 = 32 << 20;
const HELD_ITEMS: usize = 1024;

/// A large file is decoded in pieces of this size.
const PIECE: u64 = 1 << 20;

/// Past this many parts of one file, its holes are written as zeros.
const MAX_PARTS: usize = 1 << 20;

/// What `tar` rounds an archive up to.
const RECORD: u64 = 20 * BLOCK;

/// Whether `target` is written in place: standard output, a pipe or a device.
pub fn is_stream(target: &Path) -> bool {
    let is_special = |found: fs::Metadata| !found.is_file() && !found.is_dir();
    target == Path::new("-") || fs::metadata(target).is_ok_and(is_special)
}

/// Writes all of the planner's batches, starting with the one that it has.
pub fn write(
    target: &Path,
    overwrite: bool,
    planner: &mut Planner<'_>,
    report: &Report,
) -> Result<()> {
    if is_stream(target) {
        let stream = match target == Path::new("-") {
            true => io::stdout().as_fd().try_clone_to_owned()?.into(),
            false => File::options().write(true).open(target)?,
        };
        ensure!(
            !stream.is_terminal(),
            "an archive is not written to a terminal"
        );
        return write_to(&stream, planner, report);
    }
    let name = target.file_name().filter(|_| !target.is_dir());
    let name = name.ok_or(io::Error::from(io::ErrorKind::IsADirectory));
    let name = name
        .context("--tar takes the name of the archive")?
        .as_bytes();
    let parent = Path::new(".").join(target.parent().unwrap_or(Path::new("")));
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let parent = sys::open(parent, flags, Mode::empty()).map_err(io::Error::from)?;
    interrupt::defer();
    let archive = Unfinished::beside(Arc::new(parent), name, overwrite)?;
    write_to(&archive.file, planner, report)?;
    // SAFETY: It cannot fail, and touches no memory. Nothing is created after this.
    let mask = unsafe { libc::umask(0) };
    // A filesystem may have no modes.
    let _ = sys::fchmod(&archive.file, Mode::from_raw_mode(0o666 & !mask));
    Ok(archive.keep(name, overwrite)?)
}

fn write_to(file: &File, planner: &mut Planner<'_>, report: &Report) -> Result<()> {
    let mut output = Output {
        writer: BufWriter::with_capacity(PIECE as usize, file),
        len: 0,
    };
    loop {
        let archiver = Archiver {
            image: planner.image,
            plan: &planner.plan,
            report,
        };
        archiver.write_batch(&mut output)?;
        if !planner.advance() {
            break;
        }
    }
    output.write(&[0; 2 * BLOCK as usize])?;
    output.pad_to(RECORD)?;
    Ok(output.writer.flush()?)
}

struct Output<'a> {
    writer: BufWriter<&'a File>,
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
    image: &'a Image,
    plan: &'a Plan,
    report: &'a Report,
}

impl Archiver<'_> {
    fn write_batch(&self, output: &mut Output<'_>) -> Result<()> {
        let mut rest = &self.plan.items[..];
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
                Ok(Some(bytes)) => output.write(&bytes).map(|()| self.plan.set_written(item))?,
                Ok(None) => self.report.omit(Omission::Socket),
                Err(error) => self.report.lose(&self.plan.path(item), error),
            }
            self.report.advance(item.size);
            Ok(())
        })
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
        let path = self.plan.path(item);
        let xattrs = xattrs(self.image, inode, self.report, || path.clone());
        pax::member(&path, &inode.attributes, &xattrs, body)
    }

    fn hard_link(&self, item: &Item, first: u32) -> Result<Vec<u8>> {
        let first = self.plan.first(first)?;
        let target = self.plan.path_in(first.directory, &first.name);
        let stat = self.image.inode(item.id)?.attributes;
        Ok(pax::member(
            &self.plan.path(item),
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
            anyhow::Ok((inode, parts))
        };
        match check() {
            Ok((inode, parts)) => {
                output.write(&self.header(item, &inode, &Body::Content(&parts)))?;
                self.read(&inode, &parts, |bytes| output.write(bytes))?;
                output.pad_to(BLOCK)?;
                self.plan.set_written(item);
            }
            Err(error) => self.report.lose(&self.plan.path(item), error),
        }
        self.report.advance(item.size);
        Ok(self.report.go_on()?)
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
