// SPDX-License-Identifier: GPL-2.0

//! A walk that starts from an [`Image`].

use zrofs_image::format::Inode;
use zrofs_image::inodes;
pub use zrofs_image::inodes::Entry;

use crate::image::Image;

/// See [`inodes::Walk`].
pub struct Walk<'a>(inodes::Walk<'a>);

impl<'a> Walk<'a> {
    pub fn new(image: &'a Image, path: &[u8], start: Inode) -> Self {
        Self(inodes::Walk::new(image.inodes(), path, start))
    }

    pub fn max_depth(self, max_depth: usize) -> Self {
        Self(self.0.max_depth(max_depth))
    }

    pub fn depth(&self) -> usize {
        self.0.depth()
    }

    pub fn prune(&mut self) {
        self.0.prune();
    }
}

impl Iterator for Walk<'_> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        self.0.next()
    }
}
