// SPDX-License-Identifier: GPL-2.0

//! A regular file of an image.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::reader::ImageReader;
use crate::failure::{Locate, Result};
use crate::format::{Flow, Inode, Kind};
use crate::source::sought;

/// A regular file of an image. It keeps the image open, and may move to another thread.
pub struct File {
    image: ImageReader,
    path: PathBuf,
    inode: Inode,
    position: u64,
}

impl ImageReader {
    /// Opens the regular file at `path`, following symlinks.
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File> {
        let path = path.as_ref();
        Ok(File {
            inode: self.resolve_as(path, Kind::File)?,
            image: self.clone(),
            path: path.into(),
            position: 0,
        })
    }
}

impl File {
    /// Its inode, which has its attributes.
    pub fn inode(&self) -> &Inode {
        &self.inode
    }

    /// Its length.
    pub fn size(&self) -> u64 {
        self.inode.attributes.size
    }

    /// Reads from `offset` without moving the position, so several threads may share one file.
    ///
    /// It fills `buffer` unless the file ends or damage starts, and says how many bytes it has read.
    /// Only a read that starts in the damage fails.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let image = self.image.inodes();
        let end = self.size().min(offset.saturating_add(buffer.len() as u64));
        let mut done = 0;
        let outcome = image.for_each_extent(&self.inode, offset..end, |extent, part| {
            let len = (part.end - part.start) as usize;
            image.read_extent_at(extent, &mut buffer[done..][..len], part.start)?;
            done += len;
            Ok(Flow::Continue)
        });
        match done {
            0 => {
                (outcome.map(|()| 0).at(&self.path)).map_err(|it| it.in_file(image, self.inode.id))
            }
            _ => Ok(done),
        }
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.read_at(buffer, self.position)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = sought(to, self.position, self.size())?;
        Ok(self.position)
    }
}
