// SPDX-License-Identifier: GPL-2.0

//! A composefs object store, as one more device of its image. Each object gets a range of that
//! device when it is first asked for.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use sha2::{Digest, Sha256};

use super::device::cause;
use crate::format::{Error, Location, Result};

/// fs-verity's blocks, as composefs has them.
const BLOCK: usize = 4096;

pub struct ObjectStore {
    directory: PathBuf,
    placed: Mutex<Placed>,
}

#[derive(Default)]
struct Placed {
    /// By inode id.
    starts: HashMap<u64, u64>,
    /// Where each ends, in order.
    objects: Vec<(u64, PathBuf)>,
}

impl ObjectStore {
    /// No extra device has this number, nor has EROFS's compressed metadata.
    pub const DEVICE: u16 = u16::MAX - 1;

    pub fn new(directory: &Path) -> io::Result<Self> {
        directory.read_dir()?;
        Ok(Self {
            directory: directory.into(),
            placed: Mutex::default(),
        })
    }

    /// Where the content of the inode `id` is, if [`place`](Self::place) has been asked.
    pub fn placed(&self, id: u64) -> Option<Location> {
        let placed = self.placed.lock().expect("a reader panicked");
        Some(Location {
            device: Self::DEVICE,
            offset: *placed.starts.get(&id)?,
        })
    }

    /// Gives the object `name` a place, if it has the size and the fs-verity digest of inode `id`.
    pub fn place(
        &self,
        id: u64,
        name: &[u8],
        size: u64,
        digest: Option<&[u8]>,
    ) -> Result<Location> {
        let name = Path::new(OsStr::from_bytes(name.strip_prefix(b"/").unwrap_or(name)));
        if !name
            .components()
            .all(|it| matches!(it, Component::Normal(_)))
        {
            return Err(Error::Corrupt("the name of its object leaves the store"));
        }
        let path = self.directory.join(name);
        let mut file = open(&path)?;
        let found = file.metadata().map_err(cause)?;
        if !found.is_file() || found.len() != size {
            return Err(Error::Corrupt("its object has the wrong size"));
        }
        if let Some(digest) = digest {
            if verity_digest(&mut file, size).map_err(cause)? != digest {
                return Err(Error::Corrupt("its object has the wrong digest"));
            }
        }
        let mut placed = self.placed.lock().expect("a reader panicked");
        let offset = placed.objects.last().map_or(0, |&(end, _)| end);
        let end = offset.checked_add(size);
        (placed.objects).push((end.ok_or(Error::Limit("objects above 2^64 bytes"))?, path));
        placed.starts.insert(id, offset);
        Ok(Location {
            device: Self::DEVICE,
            offset,
        })
    }

    /// Reads from `offset` on, as far as one object goes.
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let (range, path) = {
            let objects = &self.placed.lock().expect("a reader panicked").objects;
            let index = objects.partition_point(|&(end, _)| end <= offset);
            let (end, path) = objects.get(index).ok_or(Error::Truncated)?;
            (
                objects[..index].last().map_or(0, |it| it.0)..*end,
                path.clone(),
            )
        };
        let len = (range.end - offset).min(buffer.len() as u64) as usize;
        let read = open(&path)?.read_exact_at(&mut buffer[..len], offset - range.start);
        read.map(|()| len).map_err(cause)
    }
}

fn open(path: &Path) -> Result<File> {
    // The store may hold a pipe.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    match rustix::fs::open(path, flags, Mode::empty()) {
        Ok(file) => Ok(file.into()),
        Err(Errno::NOENT | Errno::NOTDIR) => Err(Error::Options("the store lacks its object")),
        Err(errno) => Err(cause(errno.into())),
    }
}

/// What `fsverity digest` prints for a file that is not empty: the hash of a descriptor that holds
/// the root of a tree of hashes.
fn verity_digest(file: &mut File, size: u64) -> io::Result<[u8; 32]> {
    let hash = |bytes: &[u8]| -> [u8; 32] {
        let padded = Sha256::new_with_prefix(bytes).chain_update(&[0; BLOCK][bytes.len()..]);
        padded.finalize().into()
    };
    let (mut level, mut piece) = (Vec::new(), Vec::new());
    while file.take(64 * BLOCK as u64).read_to_end(&mut piece)? != 0 {
        level.extend(piece.chunks(BLOCK).flat_map(hash));
        piece.clear();
    }
    while level.len() > 32 {
        level = level.chunks(BLOCK).flat_map(hash).collect();
    }
    // The version, SHA-256, the block size's logarithm, and no salt.
    let mut descriptor = [&[1, 1, 12, 0, 0, 0, 0, 0], &size.to_le_bytes(), &level[..]].concat();
    descriptor.resize(256, 0);
    Ok(Sha256::digest(descriptor).into())
}
