// SPDX-License-Identifier: GPL-2.0

//! The profiles that are kept on this machine: a file for each image, named by its identity.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use zrofs_image::plan::profile::{Identity, Profile, MAX_LEN};
use zrofs_image::plan::recording::Recording;

use crate::mounts::Mount;
use crate::output::shown;

/// The file that has a mount keep a profile until its program is opened.
const WAITING: &str = "profile_on_open";

pub fn folder() -> PathBuf {
    std::env::var_os("ZROFS_PROFILES").map_or("/var/lib/zrofs/profiles".into(), PathBuf::from)
}

pub fn is_identity(text: &str) -> bool {
    text.len() == 32
        && text
            .bytes()
            .all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
}

/// The identities of the images that have one, in order.
pub fn identities() -> Result<Vec<String>> {
    let list = || -> io::Result<Vec<String>> {
        let names =
            fs::read_dir(folder())?.map(|entry| entry.map(|it| it.file_name().into_string()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        Ok(names
            .into_iter()
            .flatten()
            .filter(|it| is_identity(it))
            .collect())
    };
    let mut found = unless_absent(list())
        .with_context(|| shown(&folder()))?
        .unwrap_or_default();
    found.sort();
    Ok(found)
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// The bytes of an image's profile, if it has one. They have been checked.
pub fn read(identity: &str) -> Result<Option<Vec<u8>>> {
    let (path, mut bytes) = (folder().join(identity), Vec::new());
    let read =
        File::open(&path).and_then(|file| file.take(MAX_LEN as u64 + 1).read_to_end(&mut bytes));
    if unless_absent(read).with_context(|| shown(&path))?.is_none() {
        return Ok(None);
    }
    Profile::parse(&bytes[..]).with_context(|| shown(&path))?;
    Ok(Some(bytes))
}

/// Writes a file that only its owner may read, whole or not at all. What is no regular file, such as
/// `/dev/stdout`, is written to, and not replaced.
pub fn write(path: &Path, profile: &[u8]) -> Result<()> {
    let write = || -> io::Result<()> {
        if fs::symlink_metadata(path).is_ok_and(|it| !it.is_file()) {
            let mut file = File::options().write(true).truncate(true).open(path)?;
            return file.write_all(profile);
        }
        let mut file = NamedTempFile::new_in(std::path::absolute(path)?.with_file_name(""))?;
        file.write_all(profile)?;
        file.as_file().sync_all()?;
        Ok(file.persist(path).map(drop)?)
    };
    write().with_context(|| shown(path))
}

/// Makes the folder, for root alone: a profile shows what was used.
pub fn make_folder() -> Result<()> {
    let made = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder());
    made.with_context(|| shown(&folder()))
}

/// Gives a mount its image's profile, if there is one.
pub fn load(mount: &Mount) -> Result<()> {
    read(&mount.line("identity")?)?.map_or(Ok(()), |it| mount.write_in_turn(WAITING, &it))
}

/// The mounts of an image.
pub fn mounts_of(identity: &str) -> Result<Vec<Mount>> {
    let is_of_it = |mount: &Mount| mount.line("identity").is_ok_and(|it| it == identity);
    Ok(Mount::all()?.into_iter().filter(is_of_it).collect())
}

/// Deletes an image's profile, and takes it from that image's mounts.
pub fn delete(identity: &str) -> Result<()> {
    let path = folder().join(identity);
    fs::remove_file(&path).with_context(|| shown(&path))?;
    let image = Identity(u128::from_str_radix(identity, 16)?.to_be_bytes());
    let empty = Recording::new()
        .and_then(|it| it.profile(image))
        .context("out of memory")?;
    mounts_of(identity)?
        .iter()
        .try_for_each(|mount| mount.write_in_turn(WAITING, &empty))
}
