// SPDX-License-Identifier: GPL-2.0

//! Paths by pattern.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use glob::MatchOptions;

use super::reader::ImageReader;
use crate::failure::{Error, Result};
use crate::inodes::SortedWalk;

const AS_IN_A_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

/// A pattern with `*`, `?`, `[...]` and `**`. As in `.gitignore`, one with no `/` but at its end
/// matches a name at any depth, and any other matches a path from the root.
#[derive(Clone, Debug)]
pub struct Pattern {
    glob: glob::Pattern,
    is_anchored: bool,
}

impl std::str::FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim_end_matches('/');
        let glob = glob::Pattern::new(text.trim_start_matches("./").trim_start_matches('/'));
        Ok(Self {
            glob: glob
                .map_err(|error| Error::refused(format!("invalid pattern: {}", error.msg)))?,
            is_anchored: text.contains('/'),
        })
    }
}

impl Pattern {
    /// Whether it matches `path`, which leads from the root.
    pub fn matches(&self, path: &[u8]) -> bool {
        let names = || {
            path.split(|&it| it == b'/')
                .filter(|it| !matches!(*it, b"" | b"."))
        };
        let text = match self.is_anchored {
            true => Vec::from_iter(names()).join(&b'/'),
            false => names().next_back().unwrap_or_default().to_vec(),
        };
        !text.is_empty()
            && self
                .glob
                .matches_with(&String::from_utf8_lossy(&text), AS_IN_A_SHELL)
    }

    fn max_depth(&self) -> usize {
        match self.glob.as_str() {
            text if self.is_anchored && !text.contains("**") => text.split('/').count(),
            _ => usize::MAX,
        }
    }
}

impl ImageReader {
    /// The paths that `path` stands for as a [`Pattern`], in order, but for those below another. A
    /// path that exists, is no pattern or matches nothing stands for itself.
    pub fn expand(&self, path: impl Into<PathBuf>) -> Vec<PathBuf> {
        let (path, image) = (path.into(), self.inodes());
        let text = path.to_str().filter(|it| it.contains(['*', '?', '[']));
        let pattern = text.filter(|_| self.resolve(&path, false).is_err());
        let mut paths = Vec::new();
        if let (Some(Ok(pattern)), Ok(root)) = (pattern.map(str::parse::<Pattern>), image.root()) {
            let mut walk = SortedWalk::new(image, b".", root, pattern.max_depth());
            while let Some(entry) = walk.next() {
                // What a damaged directory holds may match, and whoever takes it meets the damage.
                if pattern.matches(&entry.path) || (entry.inode.is_err() && entry.parent.is_none())
                {
                    paths.push(
                        OsString::from_vec(entry.path[entry.path.len().min(2)..].into()).into(),
                    );
                    walk.prune();
                }
            }
        }
        if paths.is_empty() {
            paths.push(path);
        }
        paths
    }
}
