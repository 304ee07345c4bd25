// SPDX-License-Identifier: GPL-2.0

//! Decodes everything in an image, and names what is damaged.

use std::collections::HashMap;

use crate::escaped::Escaped;
use crate::failure::{Error, Result};
use crate::format::{self, Inode};
use crate::image::ImageReader;
use crate::inodes::{content_size, Entry, Inodes, Walk};
use crate::observer::{go_on, Notice, Observer, Progress, Task};

/// What a check has found.
#[derive(Debug, Default)]
pub struct Verdict {
    /// How many names the image has, counting the root.
    pub entries: u64,
    /// The bytes in its files and symlinks. Hard links count once.
    pub bytes: u64,
    /// One error for each damaged path. That of the whole image's checksum has the path `.`.
    pub damaged: Vec<Error>,
    /// What is amiss, but keeps nothing from being read.
    pub warnings: Vec<String>,
}

/// Checks all of `image`. Damage is no failure: it goes into the verdict, and `observer` is told of
/// it at once.
pub fn check(image: &ImageReader, observer: &dyn Observer) -> Result<Verdict> {
    let image @ Inodes { source, volume } = image.inodes();
    let mut checker = Checker {
        image,
        observer,
        verdict: Verdict {
            bytes: total_size(image, observer)?,
            ..Verdict::default()
        },
        checked: HashMap::new(),
        strays: None,
    };
    volume.warnings(source, &mut |warning| checker.warn(warning.to_string()))?;

    let progress = Progress::begin(observer, Task::Check, checker.verdict.bytes);
    for entry in Walk::new(image, b".", image.root()?) {
        checker.verdict.entries += 1;
        let outcome = checker.check(&entry, &progress);
        go_on(observer)?;
        match (outcome.map_err(Error::from), &entry.inode) {
            (Ok(()), _) if observer.wants_paths() => observer.notice(Notice::Done(&entry.path)),
            (Ok(()), _) => {}
            (Err(error), Ok(inode)) => checker.damage(&entry.path, error.in_file(image, inode.id)),
            (Err(error), Err(_)) => checker.damage(&entry.path, error),
        }
    }
    drop(progress);
    if let Some((path, count)) = checker.strays.take() {
        checker.warn(format!(
            "directories that name the wrong parent: {count}, the first being {}",
            Escaped(&path)
        ));
    }

    let mut crc = flate2::Crc::new();
    let outcome = volume.verify(source, &mut |bytes| {
        crc.update(bytes);
        crc.sum()
    });
    outcome.unwrap_or_else(|cause| checker.damage(b".", cause.into()));
    Ok(checker.verdict)
}

fn total_size(image: Inodes<'_>, observer: &dyn Observer) -> Result<u64> {
    let mut sizes = HashMap::new();
    for entry in Walk::new(image, b".", image.root()?) {
        go_on(observer)?;
        sizes.extend(entry.inode.map(|inode| (inode.id, content_size(&inode))));
    }
    Ok(sizes.into_values().fold(0, u64::saturating_add))
}

struct Checker<'a> {
    image: Inodes<'a>,
    observer: &'a dyn Observer,
    verdict: Verdict,
    /// By inode id, so that hard links are decoded once.
    checked: HashMap<u64, format::Result>,
    /// The first directory that names the wrong parent, and how many do.
    strays: Option<(Vec<u8>, u64)>,
}

impl Checker<'_> {
    fn damage(&mut self, path: &[u8], error: Error) {
        let error = error.at_bytes(path);
        self.observer.notice(Notice::Failed(&error));
        self.verdict.damaged.push(error);
    }

    fn warn(&mut self, warning: String) {
        self.observer.notice(Notice::Warning(&warning));
        self.verdict.warnings.push(warning);
    }

    fn check(&mut self, entry: &Entry, progress: &Progress<'_>) -> format::Result {
        let image @ Inodes { source, volume } = self.image;
        let inode = entry.inode.clone()?;
        (*self
            .checked
            .entry(inode.id)
            .or_insert_with(|| decode(image, &inode, progress)))?;
        let Some(parent) = &entry.parent else {
            return Ok(());
        };
        if image.lookup(parent, entry.name())? != Some(inode.id) {
            return Err(format::Error::Corrupt("lookup and listing disagree"));
        }
        if !volume.names_parent(source, &inode, parent)? {
            self.strays.get_or_insert_with(|| (entry.path.clone(), 0)).1 += 1;
        }
        Ok(())
    }
}

fn decode(image: Inodes<'_>, inode: &Inode, progress: &Progress<'_>) -> format::Result {
    // This only ends the reading. The caller asks the observer again.
    const CANCELLED: format::Error = format::Error::System(std::io::ErrorKind::Interrupted);
    image.xattrs(inode)?;
    image.stream(inode, |piece| {
        progress.advance(piece.size()).or(Err(CANCELLED))
    })
}
