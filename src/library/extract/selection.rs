// SPDX-License-Identifier: GPL-2.0

//! The entries that were asked for.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::format::{Error, Kind, Result};
use crate::image::{ImageReader, Pattern};
use crate::inodes::{Entry, Inodes, Walk};

use super::report::Report;

/// Directories within each other. No deeper one has a path that Linux takes.
const MAX_DEPTH: usize = 2048;

/// Paths as a walk from `.` gives them.
#[derive(Default)]
pub struct Selection {
    /// These, and all that is below them.
    trees: HashSet<Vec<u8>>,
    /// The directories that lead to those.
    ancestors: HashSet<Vec<u8>>,
    exclude: Vec<Pattern>,
}

impl Selection {
    /// The whole image, if there are no `paths`. Each that is missing is reported.
    pub fn new(
        image: &ImageReader,
        paths: &[PathBuf],
        exclude: &[Pattern],
        report: &Report<'_>,
    ) -> Self {
        let mut selection = Self {
            exclude: exclude.into(),
            ..Self::default()
        };
        if paths.is_empty() {
            selection.add(&[]);
        }
        for path in paths.iter().flat_map(|path| image.expand(path)) {
            let path = path.as_os_str().as_bytes();
            match image.inodes().canonicalize(path, false) {
                Ok((names, _)) => selection.add(&names),
                Err(error) => report.lose(path, error),
            }
        }
        selection
    }

    fn add(&mut self, names: &[Vec<u8>]) {
        let mut path = b".".to_vec();
        for name in names {
            self.ancestors.insert(path.clone());
            path.push(b'/');
            path.extend(name);
        }
        self.trees.insert(path);
    }

    pub fn is_empty(&self) -> bool {
        self.trees.is_empty()
    }

    pub fn entries<'a>(&'a self, image: Inodes<'a>) -> Result<Entries<'a>> {
        Ok(Entries {
            selection: self,
            walk: Walk::new(image, b".", image.root()?),
            tree: None,
        })
    }
}

/// A walk over a selection.
pub struct Entries<'a> {
    selection: &'a Selection,
    pub walk: Walk<'a>,
    /// The tree of the selection that the walk was last in.
    tree: Option<&'a [u8]>,
}

impl Entries<'_> {
    fn holds(&mut self, path: &[u8]) -> bool {
        let Selection {
            trees,
            ancestors,
            exclude,
        } = self.selection;
        if exclude.iter().any(|pattern| pattern.matches(path)) {
            return false;
        }
        let rest = self.tree.and_then(|tree| path.strip_prefix(tree));
        if !matches!(rest, Some([] | [b'/', ..])) {
            self.tree = trees.get(path).map(Vec::as_slice);
        }
        self.tree.is_some() || ancestors.contains(path)
    }
}

impl Iterator for Entries<'_> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        loop {
            let mut entry = self.walk.next()?;
            if !self.holds(&entry.path) {
                self.walk.prune();
                continue;
            }
            let is_directory = (entry.inode.iter()).any(|it| it.attributes.kind == Kind::Directory);
            if is_directory && self.walk.depth() > MAX_DEPTH {
                self.walk.prune();
                entry.inode = Err(Error::Limit("directories more than 2048 deep"));
            }
            return Some(entry);
        }
    }
}
