// SPDX-License-Identifier: GPL-2.0

//! Writes a directory tree, on all cores.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use anyhow::Result;
use rustix::fs::{self as sys, AtFlags, FileType, Mode};
use rustix::io::Errno;
use zrofs::format::{Inode, Kind};
use zrofs::image::{device_numbers, Image};

use super::attributes::Target;
use super::file::{may_be_sparse, Reader, Unfinished, RUN};
use super::inode::{link_target, xattrs};
use super::interrupt;
use super::plan::{Item, Plan, Planner, Role};
use super::report::{Omission, Report};
use super::schedule::{pieces, Schedule, Task};
use super::tree::{explain, Cursor, Tree};

/// Each thread takes a few MiB, and more of them than this only queue in the filesystem.
const MAX_THREADS: usize = 32;

/// Writes all of the planner's batches, starting with the one that it has.
pub fn write(
    target: &Path,
    overwrite: bool,
    planner: &mut Planner<'_>,
    report: &Report,
) -> Result<()> {
    let mut tree = Tree::new(target, overwrite)?;
    interrupt::defer();
    loop {
        planner.plan.sort_by_storage();
        tree.grow(&planner.plan);
        let writer = Writer {
            image: planner.image,
            plan: &planner.plan,
            tree: &tree,
            report,
            large: Mutex::default(),
        };
        writer.write_batch();
        report.go_on()?;
        if planner.is_done {
            writer.finish_directories();
            return Ok(());
        }
        drop(writer);
        planner.advance();
    }
}

struct Writer<'a> {
    image: &'a Image,
    plan: &'a Plan,
    tree: &'a Tree,
    report: &'a Report,
    /// By item, the large files that are begun, and how many of their pieces are not.
    large: Mutex<HashMap<usize, (Arc<Large>, u64)>>,
}

/// A file that several threads write. The last to let go of it finishes it.
#[derive(Default)]
struct Large {
    opened: OnceLock<Option<(Inode, Unfinished)>>,
    has_failed: AtomicBool,
}

impl Writer<'_> {
    fn write_batch(&self) {
        let threads = thread::available_parallelism().map_or(1, usize::from);
        let threads = threads.min(MAX_THREADS);
        let schedule = Schedule::new(&self.plan.items, threads);
        thread::scope(|scope| {
            for _ in 1..threads {
                // With fewer threads it only takes longer.
                let _ = thread::Builder::new().spawn_scoped(scope, || self.work(&schedule));
            }
            self.work(&schedule);
        });
        let mut cursor = Cursor::default();
        for item in &self.plan.items {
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
                    let items = self.plan.items[range].iter();
                    for item in items.take_while(|_| self.report.go_on().is_ok()) {
                        self.settle(item, self.write_item(&mut cursor, &mut reader, item));
                        self.report.advance(item.size);
                    }
                }
            }
        }
    }

    fn settle(&self, item: &Item, outcome: Result<()>) {
        match outcome {
            Ok(()) => self.plan.set_written(item),
            Err(error) if error.is::<Forbidden>() => self.report.omit(Omission::Device),
            Err(error) => self.report.lose(&self.plan.path(item), error),
        }
    }

    fn write_item(&self, cursor: &mut Cursor, reader: &mut Reader, item: &Item) -> Result<()> {
        match item.role {
            Role::Directory(index) => return Ok(self.tree.make(self.plan, cursor, index)?),
            Role::Link(_) => return Ok(()),
            Role::Only | Role::First(_) => {}
        }
        let inode = self.image.inode(item.id)?;
        match inode.attributes.kind {
            Kind::File => self.write_file(cursor, reader, item, &inode),
            _ => self.write_node(cursor, item, &inode),
        }
    }

    /// Creates a file of the right size that holds nothing yet, under another name.
    fn begin(&self, cursor: &mut Cursor, item: &Item) -> io::Result<Unfinished> {
        let directory = self.tree.enter(self.plan, cursor, item.directory)?;
        let file = Unfinished::beside(directory, self.plan.name(item), self.tree.overwrite)?;
        file.file.set_len(item.size)?;
        Ok(file)
    }

    fn write_file(
        &self,
        cursor: &mut Cursor,
        reader: &mut Reader,
        item: &Item,
        inode: &Inode,
    ) -> Result<()> {
        let mut file: Option<Unfinished> = None;
        let mut write = |bytes: &[u8], offset| {
            if let Some(file) = &file {
                return file.write_sparsely(bytes, offset);
            }
            // Most files take one write, and are spared the cost of a second name.
            let is_whole = bytes.len() as u64 == item.size && bytes.len() <= RUN;
            if is_whole && !self.tree.overwrite && !may_be_sparse(bytes) {
                let directory = self.tree.enter(self.plan, cursor, item.directory)?;
                let created = Unfinished::create(directory, self.plan.name(item))?;
                return file.insert(created).file.write_all_at(bytes, 0);
            }
            file.insert(self.begin(cursor, item)?)
                .write_sparsely(bytes, offset)
        };
        match item.size {
            0 => write(&[], 0)?,
            size => reader.read(self.image, inode, 0..size, write)?,
        }
        let file = file.map_or_else(|| self.begin(cursor, item), Ok)?;
        self.finish_file(item, inode, file)
    }

    fn finish_file(&self, item: &Item, inode: &Inode, file: Unfinished) -> Result<()> {
        self.apply(Target::Open(file.file.as_fd()), inode, || {
            self.plan.path(item)
        });
        Ok(file.keep(self.plan.name(item), self.tree.overwrite)?)
    }

    fn write_piece(
        &self,
        cursor: &mut Cursor,
        reader: &mut Reader,
        index: usize,
        range: Range<u64>,
    ) {
        let item = &self.plan.items[index];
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
                file.write_sparsely(bytes, offset)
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
        let new = || (Arc::default(), pieces(self.plan.items[index].size));
        let (large, left) = table.remove(&index).unwrap_or_else(new);
        if left > 1 {
            table.insert(index, (Arc::clone(&large), left - 1));
        }
        large
    }

    /// Makes a symlink, a device, a pipe or a socket.
    fn write_node(&self, cursor: &mut Cursor, item: &Item, inode: &Inode) -> Result<()> {
        let (name, stat) = (self.plan.name(item), &inode.attributes);
        let parent = self.tree.enter(self.plan, cursor, item.directory)?;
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
            return Err(Forbidden.into());
        }
        created.map_err(explain)?;
        self.apply(Target::Named(parent.as_fd(), name), inode, || {
            self.plan.path(item)
        });
        Ok(())
    }

    fn link(&self, cursor: &mut Cursor, item: &Item, first: u32) -> Result<()> {
        let first = match self.plan.first(first) {
            Err(_) if is_device(&self.image.inode(item.id)?) => return Err(Forbidden.into()),
            first => first?,
        };
        let from = self.tree.enter(self.plan, cursor, first.directory)?;
        let to = self.tree.enter(self.plan, cursor, item.directory)?;
        let name = self.plan.name(item);
        let link = || sys::linkat(&from, &first.name[..], &to, name, AtFlags::empty());
        Ok(self.tree.create(&to, name, link).map_err(explain)?)
    }

    fn apply(&self, target: Target<'_>, inode: &Inode, path: impl FnOnce() -> Vec<u8>) {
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
        for (index, directory) in self.plan.directories.iter().enumerate().rev() {
            let path = || self.plan.path_in(directory.parent, &directory.name);
            let mut finish = || {
                if let Some(opened) = self.tree.reopen(self.plan, &mut cursor, index as u32)? {
                    let inode = self.image.inode(directory.id)?;
                    self.apply(Target::Open(opened.as_fd()), &inode, path);
                }
                anyhow::Ok(())
            };
            finish().unwrap_or_else(|error| self.report.lose(&path(), error));
        }
    }
}

fn is_device(inode: &Inode) -> bool {
    matches!(inode.attributes.kind, Kind::CharDevice | Kind::BlockDevice)
}

/// The user may not make device nodes.
#[derive(Debug)]
struct Forbidden;

impl std::fmt::Display for Forbidden {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("only root makes device nodes")
    }
}

impl std::error::Error for Forbidden {}
