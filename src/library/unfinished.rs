// SPDX-License-Identifier: GPL-2.0

//! A file that is being written, and that ends up whole or absent.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{self as sys, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use crate::failure::{Error, ErrorKind, Result};

/// It is removed unless it is [kept](Self::keep).
pub struct Unfinished {
    pub file: File,
    directory: Arc<OwnedFd>,
    /// The name that it has for now, if it has one.
    name: Option<Vec<u8>>,
}

impl Unfinished {
    /// Creates `name`, which must not exist. `file` can be read if `mode` lets its owner read.
    pub fn create(directory: Arc<OwnedFd>, name: &[u8], mode: Mode) -> Result<Self> {
        let access = if mode.contains(Mode::RUSR) {
            OFlags::RDWR
        } else {
            OFlags::WRONLY
        };
        let flags = access | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(Self {
            file: (sys::openat(&directory, name, flags, mode).map_err(explain)?).into(),
            directory,
            name: Some(name.to_vec()),
        })
    }

    /// Creates a file that is to become `name`, under a name that says what it is.
    pub fn beside(
        directory: Arc<OwnedFd>,
        name: &[u8],
        mode: Mode,
        overwrite: bool,
    ) -> Result<Self> {
        match sys::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(_) if !overwrite => return Err(ErrorKind::Exists.into()),
            Ok(_) | Err(Errno::NOENT) => {}
            Err(errno) => return Err(explain(errno)),
        }
        Self::create(directory, &partial_name(), mode)
    }

    /// Where it can, creates a private file with no name, of which a kill leaves nothing behind.
    #[cfg(any(feature = "e2compr", feature = "lofi"))]
    pub fn nameless(directory: Arc<OwnedFd>) -> Result<Self> {
        let (flags, mode) = (
            OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC,
            Mode::RUSR | Mode::WUSR,
        );
        match sys::openat(&directory, ".", flags, mode) {
            Ok(file) if Path::new(&proc_link(&file)).exists() => Ok(Self {
                file: file.into(),
                directory,
                name: None,
            }),
            _ => Self::create(directory, &partial_name(), mode),
        }
    }

    /// Gives the file its `name`, if it has another.
    pub fn keep(mut self, name: &[u8], overwrite: bool) -> Result {
        let directory = &*self.directory;
        let old = match &self.name {
            Some(old) => &old[..],
            // A link cannot replace a name, so it takes a rename too.
            None => {
                let (link, partial) = (proc_link(&self.file), partial_name());
                sys::linkat(
                    sys::CWD,
                    link,
                    directory,
                    &partial[..],
                    AtFlags::SYMLINK_FOLLOW,
                )
                .map_err(explain)?;
                &self.name.insert(partial)[..]
            }
        };
        let rename = |flags| sys::renameat_with(directory, old, directory, name, flags);
        let replace = || sys::renameat(directory, old, directory, name);
        if old != name {
            let renamed = if overwrite {
                replace()
            } else {
                rename(RenameFlags::NOREPLACE)
            };
            match renamed {
                Err(Errno::ISDIR) if overwrite => remove(directory, name).and_then(|()| replace()),
                // NFS lacks the flag. The name was free when the file was created.
                Err(Errno::INVAL | Errno::NOSYS) => replace(),
                renamed => renamed,
            }
            .map_err(explain)?;
        }
        self.name = None;
        Ok(())
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            // The failure that led here is the one to report.
            let _ = sys::unlinkat(&self.directory, &name[..], AtFlags::empty());
        }
    }
}

/// Has `fill` write a new file, which ends up whole or absent.
pub fn write_whole(target: &Path, overwrite: bool, fill: impl FnOnce(&File) -> Result) -> Result {
    let name = target.file_name().filter(|_| !target.is_dir());
    let name = name.ok_or(ErrorKind::ArchiveIsDirectory)?.as_bytes();
    let parent = enter_directory(&Path::new(".").join(target.parent().unwrap_or(Path::new(""))))?;
    let file = Unfinished::beside(parent, name, Mode::from_raw_mode(0o666), overwrite)?;
    fill(&file.file)?;
    file.keep(name, overwrite)
}

/// A name that says what it is, and that nothing else has.
pub fn partial_name() -> Vec<u8> {
    format!(".zrofs-partial-{:016x}", RandomState::new().hash_one(())).into()
}

/// A descriptor through which to reach the names in a directory.
pub fn enter_directory(path: &Path) -> io::Result<Arc<OwnedFd>> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(Arc::new(sys::open(path, flags, Mode::empty())?))
}

/// A path that leads to what `descriptor` has open.
pub fn proc_link(descriptor: impl AsFd) -> String {
    format!("/proc/self/fd/{}", descriptor.as_fd().as_raw_fd())
}

/// Tells a name that is taken from other failures.
pub fn explain(errno: Errno) -> Error {
    match errno {
        Errno::EXIST => ErrorKind::Exists.into(),
        errno => io::Error::from(errno).into(),
    }
}

/// Removes a name. A directory goes only if it is empty.
pub fn remove(parent: &OwnedFd, name: &[u8]) -> Result<(), Errno> {
    match sys::unlinkat(parent, name, AtFlags::empty()) {
        Err(Errno::ISDIR) => sys::unlinkat(parent, name, AtFlags::REMOVEDIR),
        removed => removed,
    }
}
