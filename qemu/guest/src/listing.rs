// SPDX-License-Identifier: GPL-2.0

//! What a mount must show: the rows of `tests/images/expected.py`, as `qemu/tests/stage.py` writes
//! them. `None` stands for anything.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{bail, Context, Result};

pub type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// A part of a file.
pub struct Window {
    pub offset: u64,
    pub length: usize,
    pub sha256: Vec<u8>,
}

pub struct Row {
    /// Empty for the root.
    pub path: PathBuf,
    /// The type bits of `st_mode`.
    pub kind: u32,
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mtime: Option<i64>,
    pub nanoseconds: Option<i64>,
    pub links: Option<u64>,
    pub link_to: Option<PathBuf>,
    pub size: Option<u64>,
    /// A symlink's target, or a device's `major:minor`.
    pub detail: Option<PathBuf>,
    pub xattrs: Option<Xattrs>,
    pub windows: Vec<Window>,
}

fn unhex(text: &str) -> Result<Vec<u8>> {
    let byte = |at| {
        Ok(u8::from_str_radix(
            text.get(at..at + 2).context("odd hex")?,
            16,
        )?)
    };
    (0..text.len()).step_by(2).map(byte).collect()
}

fn path(text: &str) -> Result<PathBuf> {
    Ok(OsString::from_vec(unhex(text)?).into())
}

fn optional<T>(text: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
    (text != "-").then(|| parse(text)).transpose()
}

fn number<T: FromStr<Err = std::num::ParseIntError>>(text: &str) -> Result<Option<T>> {
    optional(text, |text| Ok(text.parse()?))
}

fn xattr(text: &str) -> Result<(Vec<u8>, Vec<u8>)> {
    let (name, value) = text.split_once('=').context("an xattr has no value")?;
    Ok((unhex(name)?, unhex(value)?))
}

fn window(text: &str) -> Result<Window> {
    let [offset, length, sha256] = Vec::from_iter(text.split(':'))[..] else {
        bail!("bad window {text}");
    };
    Ok(Window {
        offset: offset.parse()?,
        length: length.parse()?,
        sha256: unhex(sha256)?,
    })
}

fn row(line: &str) -> Result<Row> {
    let mut fields = line.split('\t');
    let mut next = || fields.next().context("a row is short");
    Ok(Row {
        path: path(next()?)?,
        kind: next()?.parse()?,
        permissions: number(next()?)?,
        uid: number(next()?)?,
        gid: number(next()?)?,
        mtime: number(next()?)?,
        nanoseconds: number(next()?)?,
        links: number(next()?)?,
        link_to: optional(next()?, path)?,
        size: number(next()?)?,
        detail: optional(next()?, path)?,
        xattrs: optional(next()?, |text| {
            text.split_terminator(',').map(xattr).collect()
        })?,
        windows: Result::from_iter(next()?.split_terminator(',').map(window))?,
    })
}

pub fn read(file: &str) -> Result<Vec<Row>> {
    let text = std::fs::read_to_string(file).with_context(|| file.to_owned())?;
    text.lines().map(row).collect()
}
