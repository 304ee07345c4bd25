// SPDX-License-Identifier: GPL-2.0

//! The names in one directory, a bounded number at a time.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::content::Inodes;
use crate::format::{DirEntry, Error, Flow, Inode, Kind, Result};

/// A name in a directory.
#[derive(Clone, Debug)]
pub struct Child {
    /// The name.
    pub name: OsString,
    /// What [`Inodes::inode`] takes.
    pub id: u64,
    /// The type of file, if the directory records it.
    pub kind: Option<Kind>,
}

/// How far a directory has been listed.
pub(crate) struct Listing {
    children: std::vec::IntoIter<Child>,
    /// Where the listing goes on after `children`, if it does.
    position: Option<u64>,
    failure: Option<Error>,
}

impl Listing {
    pub fn new() -> Self {
        Self {
            children: Vec::new().into_iter(),
            position: Some(0),
            failure: None,
        }
    }

    pub fn has_begun(&self) -> bool {
        self.position != Some(0)
    }

    /// The next name. If none is at hand, it reads up to `count`. A failure comes last.
    pub fn next(
        &mut self,
        image: Inodes<'_>,
        directory: &Inode,
        count: usize,
    ) -> Option<Result<Child>> {
        if self.children.as_slice().is_empty() {
            self.refill(image, directory, count);
        }
        (self.children.next().map(Ok)).or_else(|| self.failure.take().map(Err))
    }

    fn refill(&mut self, image: Inodes<'_>, directory: &Inode, count: usize) {
        let Some(position) = self.position.take() else {
            return;
        };
        let mut children = Vec::new();
        let mut each = |entry: &DirEntry<'_>| {
            if entry.kind == Some(Kind::CharDevice) && image.is_whiteout(entry.id) {
                return Ok(Flow::Continue);
            }
            children.push(Child {
                name: OsStr::from_bytes(entry.name).into(),
                id: entry.id,
                kind: entry.kind,
            });
            if children.len() < count {
                return Ok(Flow::Continue);
            }
            self.position = Some(entry.next);
            Ok(Flow::Stop)
        };
        self.failure = (image
            .volume
            .read_dir(image.source, directory, position, &mut each))
        .err();
        self.children = children.into_iter();
    }
}
