// SPDX-License-Identifier: GPL-2.0

//! Writes a directory tree, on all cores.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use rustix::fs::{self as sys, AtFlags, FileType, Mode};
use rustix::io::Errno;

use super::attributes::Recipient;
use super::batch::{Batch, Batches, Item, Role};
use super::inode::{link_target, xattrs};
use super::report::{Omission, Report};
use super::runs::{may_be_sparse, Reader, HOLE, RUN};
use super::schedule::{pieces, Schedule, Task};
use super::tree::{Cursor, Tree};
use super::twins::clash;
use crate::escaped::Escaped;
use crate::failure::{Error, Result};
use crate::format::{Inode, Kind};
use crate::inodes::{device_numbers, Inodes};
use crate::parallel::{cores, on_threads};
use crate::sparse::write_sparse;
use crate::unfinished::{explain, Unfinished};

/// Each thread takes a few MiB, and more of them than this only queue in the filesystem.
const MAX_THREADS: usize = 32;

/// A file cannot be read until it is complete, and is given its own mode.
const UNFINISHED: Mode = Mode::WUSR;

/// Writes all of the batches, starting with the one that is at hand. `total` is the size of the
/// content.
pub fn write(target: &Path, overwrite: bool, batches: &mut Batches<'_>, total: u64) -> Result {
    let mut tree = Tree::new(
        target,
        overwrite,
        batches.image.root()?.attributes.permissions,
    )?;
    let mut left_out = HashSet::new();
    let report = batches.report;
    let _progress = report.begin(total);
    loop {
        tree.grow(&batches.batch);
        leave_out_clashes(&mut batches.batch, &tree, &mut left_out, report);
        batches.batch.sort_by_storage();
        let writer = Writer {
            image: batches.image,
            batch: &batches.batch,
            tree: &tree,
            report,
            large: Mutex::default(),
        };
        writer.write_batch();
        report.go_on()?;
        if batches.is_done {
            writer.finish_directories();
            return Ok(());
        }
        drop(writer);
        batches.advance()?;
    }
}

/// Takes out of `batch` each name that the target cannot tell from an earlier one, and all that is
/// below it. `left_out` has the directories among those, of this batch and of earlier ones.
fn leave_out_clashes(
    batch: &mut Batch,
    tree: &Tree,
    left_out: &mut HashSet<u32>,
    report: &Report<'_>,
) {
    if batch.twins.is_empty() && left_out.is_empty() {
        return;
    }
    let (mut cursor, mut items) = (Cursor::default(), std::mem::take(&mut batch.items));
    let mut indexes = 0..;
    items.retain(|item| {
        let twins = indexes.next().and_then(|index| batch.twins.get(&index));
        let is_below = left_out.contains(&item.directory);
        let twin = twins.filter(|_| !is_below).and_then(|twins| {
            let directory = tree.enter(batch, &mut cursor, item.directory).ok()?;
            clash(&directory, batch.name(item), twins)
        });
        if let Some(twin) = twin {
            let reason = format!(
                "its name clashes with {} on the target filesystem, so it is left out",
                Escaped(&batch.path_in(item.directory, twin))
            );
            report.lose(&batch.path(item), Error::refused(reason));
        }
        let stays = !is_below && twin.is_none();
        if let (false, Role::Directory(index)) = (stays, item.role) {
            left_out.insert(index);
        }
        stays
    });
    batch.items = items;
}

struct Writer<'a> {
    image: Inodes<'a>,
    batch: &'a Batch,
    tree: &'a Tree,
    report: &'a Report<'a>,
    /// By item, the large files that are begun, and how many of their pieces are not.
    large: Mutex<HashMap<usize, (Arc<Large>, u64)>>,
}

/// What has come of an item that has not failed.
enum Made {
    Whole,
    /// It is a hard link, which is made once its first name is.
    Later,
    /// It is a device node, which the user may not make.
    Forbidden,
}

/// A file that several threads write. The last to let go of it finishes it.
#[derive(Default)]
struct Large {
    opened: OnceLock<Option<(Inode, Unfinished)>>,
    has_failed: AtomicBool,
}

impl Writer<'_> {
    fn write_batch(&self) {
        let threads = cores().min(MAX_THREADS);
        let schedule = Schedule::new(&self.batch.items, threads);
        on_threads(threads, || self.work(&schedule));
        let mut cursor = Cursor::default();
        for item in &self.batch.items {
            if let (Role::Link(first), Ok(())) = (item.role, self.report.go_on()) {
                self.settle(item, self.link(&mut cursor, item, first));
            }
        }
    }

    fn work(&self, schedule: &Schedule<'_>) {
        let (mut cursor, mut reader) = (Cursor::default(), Reader::new());
        while let (Ok(()), Some(task)) = (self.report.go_on(), schedule.take()) {
            match task {
                Task::Piece(index, range) => {
                    self.write_piece(&mut cursor, &mut reader, index, range)
                }
                Task::Items(range) => {
                    let items = self.batch.items[range].iter();
                    for item in items.take_while(|_| self.report.go_on().is_ok()) {
                        self.settle(item, self.write_item(&mut cursor, &mut reader, item));
                        self.report.advance(item.size);
                    }
                }
            }
        }
    }

    fn settle(&self, item: &Item, outcome: Result<Made>) {
        match outcome {
            Ok(Made::Whole) => {
                self.batch.set_written(item);
                self.report.keep(|| self.batch.path(item));
            }
            Ok(Made::Later) => {}
            Ok(Made::Forbidden) => self.report.omit(Omission::Device),
            Err(error) => {
                (self.report).lose(&self.batch.path(item), error.in_file(self.image, item.id))
            }
        }
    }

    fn write_item(&self, cursor: &mut Cursor, reader: &mut Reader, item: &Item) -> Result<Made> {
        match item.role {
            Role::Directory(index) => {
                return self
                    .tree
                    .make(self.batch, cursor, index)
                    .map(|()| Made::Whole)
            }
            Role::Link(_) => return Ok(Made::Later),
            Role::Only | Role::First(_) => {}
        }
        let inode = self.image.inode(item.id)?;
        match inode.attributes.kind {
            Kind::File => self.write_file(cursor, reader, item, &inode),
            _ => self.write_node(cursor, item, &inode),
        }
    }

    /// Creates a file of the right size that holds nothing yet, under another name.
    fn begin(&self, cursor: &mut Cursor, item: &Item) -> Result<Unfinished> {
        let directory = self.tree.enter(self.batch, cursor, item.directory)?;
        let file = Unfinished::beside(
            directory,
            self.batch.name(item),
            UNFINISHED,
            self.tree.overwrite,
        )?;
        file.file.set_len(item.size)?;
        Ok(file)
    }

    fn write_file(
        &self,
        cursor: &mut Cursor,
        reader: &mut Reader,
        item: &Item,
        inode: &Inode,
    ) -> Result<Made> {
        let mut file: Option<Unfinished> = None;
        let mut write = |bytes: &[u8], offset| {
            self.report.inspect(item.id, bytes, offset);
            if let Some(file) = &file {
                return Ok(write_sparse(&file.file, bytes, offset, HOLE)?);
            }
            // Most files take one write, and are spared the cost of a second name.
            let is_whole = bytes.len() as u64 == item.size && bytes.len() <= RUN;
            if is_whole && !self.tree.overwrite && !may_be_sparse(bytes) {
                let directory = self.tree.enter(self.batch, cursor, item.directory)?;
                let created = Unfinished::create(directory, self.batch.name(item), UNFINISHED)?;
                return Ok(file.insert(created).file.write_all_at(bytes, 0)?);
            }
            let file = file.insert(self.begin(cursor, item)?);
            Ok(write_sparse(&file.file, bytes, offset, HOLE)?)
        };
        match item.size {
            0 => write(&[], 0)?,
            size => reader.read(self.image, inode, 0..size, write)?,
        }
        let file = file.map_or_else(|| self.begin(cursor, item), Ok)?;
        self.finish_file(item, inode, file)
    }

    fn finish_file(&self, item: &Item, inode: &Inode, file: Unfinished) -> Result<Made> {
        self.apply(Recipient::Open(file.file.as_fd()), inode, || {
            self.batch.path(item)
        });
        file.keep(self.batch.name(item), self.tree.overwrite)?;
        Ok(Made::Whole)
    }

    fn write_piece(
        &self,
        cursor: &mut Cursor,
        reader: &mut Reader,
        index: usize,
        range: Range<u64>,
    ) {
        let item = &self.batch.items[index];
        let large = self.share(index);
        let fail = |error| {
            if !large.has_failed.swap(true, Relaxed) {
                self.settle(item, Err(error));
            }
        };
        let mut open = || Ok((self.image.inode(item.id)?, self.begin(cursor, item)?));
        let opened = large.opened.get_or_init(|| open().map_err(fail).ok());
        if let (Some((inode, file)), false) = (opened, large.has_failed.load(Relaxed)) {
            let write = |bytes: &[u8], offset| {
                self.report.go_on()?;
                self.report.inspect(item.id, bytes, offset);
                Ok(write_sparse(&file.file, bytes, offset, HOLE)?)
            };
            (reader.read(self.image, inode, range.clone(), write)).unwrap_or_else(fail);
        }
        self.report.advance(range.end - range.start);
        let whole = Arc::into_inner(large).filter(|large| !large.has_failed.load(Relaxed));
        if let Some((inode, file)) = whole.and_then(|large| large.opened.into_inner()?) {
            self.settle(item, self.finish_file(item, &inode, file));
        }
    }

    /// One piece's share of a large file. The table keeps its own until the last piece begins.
    fn share(&self, index: usize) -> Arc<Large> {
        let mut table = self.large.lock().expect("a writer panicked");
        let new = || (Arc::default(), pieces(self.batch.items[index].size));
        let (large, left) = table.remove(&index).unwrap_or_else(new);
        if left > 1 {
            table.insert(index, (Arc::clone(&large), left - 1));
        }
        large
    }

    /// Makes a symlink, a device, a pipe or a socket.
    fn write_node(&self, cursor: &mut Cursor, item: &Item, inode: &Inode) -> Result<Made> {
        let (name, stat) = (self.batch.name(item), &inode.attributes);
        let parent = self.tree.enter(self.batch, cursor, item.directory)?;
        let created = if stat.kind == Kind::Symlink {
            let target = link_target(self.image, inode)?;
            (self.tree).create(&parent, name, || sys::symlinkat(&target[..], &parent, name))
        } else {
            let kind = FileType::from_raw_mode((stat.kind as u32) << 12);
            let mode = Mode::from_raw_mode((stat.permissions & 0o777).into());
            let (major, minor) = device_numbers(stat);
            let number = sys::makedev(major, minor);
            (self.tree).create(&parent, name, || {
                sys::mknodat(&parent, name, kind, mode, number)
            })
        };
        if created == Err(Errno::PERM) && is_device(inode) {
            return Ok(Made::Forbidden);
        }
        created.map_err(explain)?;
        self.apply(Recipient::Named(parent.as_fd(), name), inode, || {
            self.batch.path(item)
        });
        Ok(Made::Whole)
    }

    fn link(&self, cursor: &mut Cursor, item: &Item, first: u32) -> Result<Made> {
        let first = match self.batch.first(first) {
            Err(_) if is_device(&self.image.inode(item.id)?) => return Ok(Made::Forbidden),
            first => first?,
        };
        let from = self.tree.enter(self.batch, cursor, first.directory)?;
        let to = self.tree.enter(self.batch, cursor, item.directory)?;
        let name = self.batch.name(item);
        let link = || sys::linkat(&from, &first.name[..], &to, name, AtFlags::empty());
        self.tree.create(&to, name, link).map_err(explain)?;
        Ok(Made::Whole)
    }

    fn apply(&self, target: Recipient<'_>, inode: &Inode, path: impl FnOnce() -> Vec<u8>) {
        let xattrs = xattrs(self.image, inode, self.report, path);
        target.apply(
            &inode.attributes,
            &xattrs,
            self.tree.default_owner,
            self.report,
        );
    }

    /// Last of all, and from the bottom up: a new entry changes a directory's time and inherits its
    /// ACL, and its mode may shut us out.
    fn finish_directories(&self) {
        let mut cursor = Cursor::default();
        for (index, directory) in self.batch.directories.iter().enumerate().rev() {
            let path = || self.batch.path_in(directory.parent, &directory.name);
            let mut finish = || {
                if let Some(opened) = self.tree.reopen(self.batch, &mut cursor, index as u32)? {
                    let inode = self.image.inode(directory.id)?;
                    self.apply(Recipient::Open(opened.as_fd()), &inode, path);
                }
                Result::<()>::Ok(())
            };
            finish().unwrap_or_else(|error| self.report.lose(&path(), error));
        }
    }
}

fn is_device(inode: &Inode) -> bool {
    matches!(inode.attributes.kind, Kind::CharDevice | Kind::BlockDevice)
}
