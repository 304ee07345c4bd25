// SPDX-License-Identifier: GPL-2.0

//! From a path to its inode. It does for the host what the VFS does for the module.

use std::io::ErrorKind;

use crate::failure::{ensure, Result};
use crate::format::{Inode, Kind};
use crate::inodes::Inodes;

/// The most symlinks that one path may pass through, as in Linux.
const MAX_SYMLINKS: usize = 40;

impl Inodes<'_> {
    /// The inode at `path`, and the names that lead there with no symlink. Symlinks stay within the
    /// image, and a last one is followed if `follow`.
    pub fn canonicalize(&self, path: &[u8], follow: bool) -> Result<(Vec<Vec<u8>>, Inode)> {
        self.descend(path, follow)
            .map_err(|error| error.at_bytes(path))
    }

    fn descend(&self, path: &[u8], follow: bool) -> Result<(Vec<Vec<u8>>, Inode)> {
        let reversed = |path: &[u8]| -> Vec<Vec<u8>> {
            let names = path.rsplit(|&byte| byte == b'/');
            names.map(<[u8]>::to_vec).collect()
        };
        let failure = |text| std::io::Error::new(ErrorKind::NotFound, text);
        let mut pending = reversed(path);
        let (mut ancestors, mut names) = (Vec::new(), Vec::new());
        let mut current = self.root()?;
        let mut symlinks = 0;
        while let Some(name) = pending.pop() {
            ensure!(
                current.attributes.kind == Kind::Directory,
                failure("not a directory")
            );
            match &name[..] {
                b"" | b"." => continue,
                b".." => {
                    current = ancestors.pop().unwrap_or(current);
                    names.pop();
                    continue;
                }
                _ => {}
            }
            let id = self.lookup(&current, &name)?;
            let next = self.inode(id.ok_or(failure("no such file or directory"))?)?;
            if next.attributes.kind != Kind::Symlink || (pending.is_empty() && !follow) {
                ancestors.push(std::mem::replace(&mut current, next));
                names.push(name);
                continue;
            }
            symlinks += 1;
            ensure!(symlinks <= MAX_SYMLINKS, failure("too many symlinks"));
            let target = self.read_link(&next)?;
            if target.starts_with(b"/") {
                ancestors.clear();
                names.clear();
                current = self.root()?;
            }
            pending.extend(reversed(&target));
        }
        Ok((names, current))
    }
}
