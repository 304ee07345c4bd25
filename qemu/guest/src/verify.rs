// SPDX-License-Identifier: GPL-2.0

//! Compares a mount with its listing.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fmt::Debug;
use std::fs::{self, File, Metadata};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{ensure, Context, Result};
use rustix::fs::{major, minor, FileType};
use sha2::{Digest, Sha256};

use crate::listing::{self, Row, Window};
use crate::readers::{self, Sample};
use crate::system::{self, Loop, Mount};

/// Bytes that have matched their hash. Most images hold the same files, and comparing is quicker.
static KNOWN: Mutex<BTreeMap<Vec<u8>, Arc<[u8]>>> = Mutex::new(BTreeMap::new());
const KNOWN_BYTES: usize = 32 << 20;

fn trusted(window: &Window, bytes: Vec<u8>) -> Result<Arc<[u8]>> {
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(right) = known.get(&window.sha256) {
        readers::compare(window.offset, &bytes, right)?;
        return Ok(right.clone());
    }
    let is_right = Sha256::digest(&bytes)[..] == window.sha256;
    ensure!(is_right, "wrong hash from offset {}", window.offset);
    if known.len() % 64 == 0 && known.values().map(|bytes| bytes.len()).sum::<usize>() > KNOWN_BYTES
    {
        known.clear();
    }
    Ok(known
        .entry(window.sha256.clone())
        .or_insert(bytes.into())
        .clone())
}

fn same<T: PartialEq + Debug>(what: &str, wanted: &Option<T>, found: T) -> Result<()> {
    if let Some(wanted) = wanted {
        ensure!(*wanted == found, "{what} is {found:?}, not {wanted:?}");
    }
    Ok(())
}

fn attributes(root: &Path, row: &Row) -> Result<Metadata> {
    let path = root.join(&row.path);
    let stat = fs::symlink_metadata(&path).context("lstat")?;
    same("the type", &Some(row.kind), stat.mode() & !0o7777)?;
    same("the mode", &row.permissions, stat.mode() & 0o7777)?;
    same("the uid", &row.uid, stat.uid())?;
    same("the gid", &row.gid, stat.gid())?;
    same("the mtime", &row.mtime, stat.mtime())?;
    same("the mtime's fraction", &row.nanoseconds, stat.mtime_nsec())?;
    same("the link count", &row.links, stat.nlink())?;
    same("the size", &row.size, stat.size())?;
    if let Some(first) = &row.link_to {
        let number = fs::symlink_metadata(root.join(first))?.ino();
        same("the inode number", &Some(number), stat.ino())?;
    }
    if let Some(detail) = &row.detail {
        let found = match stat.is_symlink() {
            true => fs::read_link(&path).context("readlink")?,
            false => format!("{}:{}", major(stat.rdev()), minor(stat.rdev())).into(),
        };
        same("the target", &Some(detail.as_os_str()), found.as_os_str())?;
    }
    if row.xattrs.is_some() {
        same(
            "the xattrs",
            &row.xattrs,
            system::xattrs(&path).context("xattrs")?,
        )?;
    }
    Ok(stat)
}

/// Reads the listed parts of a file in order, as `cat` would.
fn content(root: &Path, row: &Row, samples: &mut Vec<Sample>) -> Result<()> {
    // Of thousands of empty files, `stat` has said all there is to say.
    if row.windows.iter().all(|window| window.length == 0) {
        return Ok(());
    }
    let mut file = File::open(root.join(&row.path)).context("open")?;
    for window in &row.windows {
        let mut bytes = vec![0; window.length];
        file.seek(SeekFrom::Start(window.offset))?;
        for piece in bytes.chunks_mut(128 << 10) {
            file.read_exact(piece).context("read")?;
        }
        let end = window.offset + window.length as u64;
        let sample = Sample {
            path: row.path.clone(),
            offset: window.offset,
            bytes: trusted(window, bytes)?,
            is_last: row.size == Some(end),
        };
        if sample.is_last {
            ensure!(
                file.read_at(&mut [0], end)? == 0,
                "there is more after the end"
            );
            sample.check_mapped(&file, window.length - 1..window.length)?;
        }
        samples.push(sample);
    }
    Ok(())
}

type Names = HashMap<OsString, Metadata>;

fn names(directory: &Path, mut wanted: Names, numbered: bool) -> Result<()> {
    let mut absent = Vec::from([" ", "m", "\u{10ffff}"].map(OsString::from));
    for name in wanted.keys().filter(|name| name.len() < 250).take(4) {
        absent.push(name.clone());
        absent
            .last_mut()
            .into_iter()
            .for_each(|name| name.push("!"));
    }
    for name in absent.iter().filter(|&name| !wanted.contains_key(name)) {
        let found = fs::symlink_metadata(directory.join(name)).map(drop);
        let is_absent = found
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::NotFound);
        ensure!(is_absent, "looking up the absent {name:?} gave {found:?}");
    }
    for entry in fs::read_dir(directory)? {
        let entry = entry.context("readdir")?;
        let name = entry.file_name();
        let stat = wanted
            .remove(&name)
            .with_context(|| format!("{name:?} is extra"))?;
        ensure!(
            entry.file_type()? == stat.file_type(),
            "{name:?} has the wrong d_type"
        );
        ensure!(
            !numbered || entry.ino() == stat.ino(),
            "{name:?} has the wrong d_ino"
        );
    }
    ensure!(
        wanted.is_empty(),
        "readdir lacks {:?}",
        wanted.keys().next()
    );
    Ok(())
}

/// Reads the listed files, and gives their bytes.
pub fn files(root: &Path, rows: &[Row]) -> Result<Vec<Sample>> {
    let mut samples = Vec::new();
    for row in rows {
        content(root, row, &mut samples).with_context(|| format!("{:?}", row.path))?;
    }
    Ok(samples)
}

/// Looks each name up before any directory is listed, then compares everything.
/// `numbered` says that `d_ino` must be `st_ino`, which is not so in ISO 9660.
fn tree(root: &Path, rows: &[Row], numbered: bool) -> Result<Vec<Sample>> {
    let directories = rows
        .iter()
        .filter(|row| FileType::from_raw_mode(row.kind).is_dir());
    let mut listed: HashMap<PathBuf, Names> = directories
        .map(|row| (row.path.clone(), Names::new()))
        .collect();
    for row in rows {
        let stat = attributes(root, row).with_context(|| format!("{:?}", row.path))?;
        if let (Some(parent), Some(name)) = (row.path.parent(), row.path.file_name()) {
            let siblings = listed.get_mut(parent).context("a parent is not listed")?;
            siblings.insert(name.into(), stat);
        }
    }
    for (path, wanted) in listed {
        names(&root.join(&path), wanted, numbered).with_context(|| format!("{path:?}"))?;
    }
    files(root, rows)
}

pub fn directory(root: &Path, listing: &str) -> Result<()> {
    readers::together(root, &tree(root, &listing::read(listing)?, true)?)
}

/// Checks an image in order on one mount, and at random on a second, which starts cold again.
pub fn image(description: &str, listing: &str, payload: Option<(&str, &str)>) -> Result<()> {
    let mount = Mount::new(description)?;
    if let Some((kind, listing)) = payload {
        let device = Loop::new(&mount.0.join("disk.img"))?;
        let inner = Mount::new(&format!("{kind},source={}", device.path))?;
        tree(&inner.0, &listing::read(listing)?, false).context("in disk.img")?;
        inner.unmount()?;
    }
    let samples = tree(&mount.0, &listing::read(listing)?, true)?;
    mount.unmount().context("umount")?;

    let mount = Mount::new(description)?;
    readers::together(&mount.0, &samples)?;
    mount.unmount().context("umount")
}
