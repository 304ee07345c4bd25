// SPDX-License-Identifier: GPL-2.0

//! The directories that are written to. Each is reached from the one above it, by a single name and
//! never through a symlink. So nothing in the image, or already in the target, can lead outside.

use std::collections::VecDeque;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};

use rustix::fs::{self as sys, Access, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use super::batch::{Batch, ROOT};
use crate::failure::Result;
use crate::unfinished::{enter_directory, explain, proc_link, remove};

/// How many directories a thread keeps open.
const KEPT_OPEN: usize = 4;

/// In a deep tree, all threads share some directories at every so many levels. No path is then
/// walked from the root again and again.
const LANDMARK_DEPTH: u32 = 16;
const LANDMARKS: usize = 160;

/// Whether a directory gets the attributes that the image has for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Ours,
    /// It was there before, and stays as it is.
    Theirs,
}

pub struct Tree {
    root: Arc<OwnedFd>,
    landmarks: Mutex<Cursor>,
    pub overwrite: bool,
    /// Who owns a new file without being told to, if that is sure.
    pub default_owner: Option<(u32, u32)>,
    /// For each directory of the batch, what came of making it.
    claims: Vec<OnceLock<Result<Claim, Errno>>>,
}

/// The directories that one thread has used last.
#[derive(Default)]
pub struct Cursor(VecDeque<(u32, Arc<OwnedFd>)>);

impl Cursor {
    fn get(&self, index: u32) -> Option<Arc<OwnedFd>> {
        let (_, directory) = self.0.iter().find(|(kept, _)| *kept == index)?;
        Some(Arc::clone(directory))
    }

    fn keep(&mut self, index: u32, directory: &Arc<OwnedFd>, room: usize) {
        self.0.truncate(room - 1);
        self.0.push_front((index, Arc::clone(directory)));
    }
}

/// Lets the owner into a directory that an earlier extraction has left shut. If that fails, so will
/// its entries.
fn unlock(parent: impl AsFd, name: &[u8], mode: Mode) {
    let by_reading = open_directory(&parent, name, OFlags::RDONLY)
        .and_then(|it| sys::fchmod(it, mode | Mode::RWXU));
    // `fchmodat` would follow a symlink that somebody has put in its place.
    let _ = by_reading.or_else(|_| {
        sys::chmod(
            proc_link(&open_directory(&parent, name, OFlags::PATH)?),
            mode | Mode::RWXU,
        )
    });
}

fn open_directory(parent: impl AsFd, name: &[u8], access: OFlags) -> Result<OwnedFd, Errno> {
    let flags = access | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    sys::openat(parent, name, flags, Mode::empty())
}

impl Tree {
    /// Makes `target` if need be. The user named it, so it may be a symlink. `permissions` are those
    /// of the image's root.
    pub fn new(target: &Path, overwrite: bool, permissions: u16) -> io::Result<Self> {
        if fs::metadata(target).is_ok_and(|found| !found.is_dir()) {
            return Err(ErrorKind::NotADirectory.into());
        }
        fs::create_dir_all(target)?;
        let root = enter_directory(target)?;
        let is_empty = fs::read_dir(target).is_ok_and(|mut entries| entries.next().is_none());
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        // A new file may take its directory's group, and a network filesystem may squash root.
        let stat = sys::fstat(&root)?;
        let is_plain = is_empty && (stat.st_uid, stat.st_gid) == (uid, gid);
        let writable = || {
            sys::accessat(
                sys::CWD,
                target,
                Access::WRITE_OK | Access::EXEC_OK,
                AtFlags::EACCESS,
            )
        };
        let mode = Mode::from_raw_mode(stat.st_mode);
        // An earlier extraction has given it that mode, and this one will again.
        let is_shut =
            overwrite && mode == Mode::from_raw_mode(permissions.into()) && writable().is_err();
        if is_shut {
            let _ = sys::chmod(target, mode | Mode::RWXU);
        }
        writable()?;
        let claim = if is_empty || is_shut {
            Claim::Ours
        } else {
            Claim::Theirs
        };
        Ok(Self {
            root,
            landmarks: Mutex::default(),
            overwrite,
            default_owner: is_plain.then_some((uid, gid)),
            claims: vec![Ok(claim).into()],
        })
    }

    /// Makes room for the directories of a new batch.
    pub fn grow(&mut self, batch: &Batch) {
        (self.claims).resize_with(batch.directories.len(), OnceLock::new);
    }

    /// Makes a directory, unless that is done or has failed.
    pub fn make(&self, batch: &Batch, cursor: &mut Cursor, index: u32) -> Result {
        if index != ROOT {
            let parent = self.enter(batch, cursor, batch.directories[index as usize].parent)?;
            self.claim(batch, &parent, index).map_err(explain)?;
        }
        Ok(())
    }

    fn claim(&self, batch: &Batch, parent: &OwnedFd, index: u32) -> Result<Claim, Errno> {
        let name = &batch.directories[index as usize].name;
        *self.claims[index as usize].get_or_init(|| self.make_in(parent, name))
    }

    /// Nobody else may enter a new directory until it is complete.
    fn make_in(&self, parent: &OwnedFd, name: &[u8]) -> Result<Claim, Errno> {
        match sys::mkdirat(parent, name, Mode::RWXU) {
            Err(Errno::EXIST) => {}
            made => return made.map(|()| Claim::Ours),
        }
        let found = sys::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
        if FileType::from_raw_mode(found.st_mode) != FileType::Directory {
            let made = self.create(parent, name, || sys::mkdirat(parent, name, Mode::RWXU));
            return made.map(|()| Claim::Ours);
        }
        if !self.overwrite {
            return Ok(Claim::Theirs);
        }
        unlock(parent, name, Mode::from_raw_mode(found.st_mode));
        Ok(Claim::Ours)
    }

    /// A descriptor of a directory, which is made first if need be.
    pub fn enter(
        &self,
        batch: &Batch,
        cursor: &mut Cursor,
        index: u32,
    ) -> io::Result<Arc<OwnedFd>> {
        let (mut missing, mut above) = (Vec::new(), index);
        let is_landmark =
            |index: u32| batch.directories[index as usize].depth % LANDMARK_DEPTH == 0;
        let landmarks = || self.landmarks.lock().expect("a writer panicked");
        let mut directory = loop {
            if above == ROOT {
                break Arc::clone(&self.root);
            }
            match (cursor.get(above))
                .or_else(|| is_landmark(above).then(|| landmarks().get(above))?)
            {
                Some(directory) => break directory,
                None => missing.push(above),
            }
            above = batch.directories[above as usize].parent;
        };
        for index in missing.into_iter().rev() {
            self.claim(batch, &directory, index).map_err(|errno| {
                let cause = io::Error::from(errno);
                io::Error::new(cause.kind(), format!("cannot make its directory: {cause}"))
            })?;
            let name = &batch.directories[index as usize].name;
            directory = Arc::new(open_directory(&directory, name, OFlags::PATH)?);
            cursor.keep(index, &directory, KEPT_OPEN);
            if is_landmark(index) {
                landmarks().keep(index, &directory, LANDMARKS);
            }
        }
        Ok(directory)
    }

    /// A descriptor through which to set a directory's attributes, if it is ours.
    pub fn reopen(
        &self,
        batch: &Batch,
        cursor: &mut Cursor,
        index: u32,
    ) -> io::Result<Option<OwnedFd>> {
        if self.claims[index as usize].get() != Some(&Ok(Claim::Ours)) {
            return Ok(None);
        }
        let directory = &batch.directories[index as usize];
        let name = if index == ROOT {
            &b"."[..]
        } else {
            &directory.name
        };
        let parent = self.enter(batch, cursor, directory.parent)?;
        Ok(Some(open_directory(parent, name, OFlags::RDONLY)?))
    }

    /// Runs `create`, which must fail if `name` exists. If asked to, it removes that and tries again.
    pub fn create(
        &self,
        parent: &OwnedFd,
        name: &[u8],
        create: impl Fn() -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        match create() {
            Err(Errno::EXIST) if self.overwrite => remove(parent, name).and_then(|()| create()),
            created => created,
        }
    }
}
