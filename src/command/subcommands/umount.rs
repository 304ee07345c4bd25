// SPDX-License-Identifier: GPL-2.0

//! `zrofs umount`.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{bail, Context, Result};

use crate::mount_table::{self, Entry};
use crate::mounts::Mount;
use crate::output::shown;
use crate::status::Failures;

/// The types of what `zrofs mount` and the look-alike commands mount through FUSE.
const FUSE_KINDS: [&str; 4] = [
    "fuse.zrofs",
    "fuse.squashfuse",
    "fuse.squashfuse_ll",
    "fuse.erofsfuse",
];

#[derive(clap::Args)]
pub struct Args {
    /// Where an image is mounted; or its file, for every mount of that
    #[arg(value_name = "DIR|FILE", required = true)]
    paths: Vec<PathBuf>,
    /// Take it away even if it is in use; it ends when the last user has gone
    #[arg(short, long)]
    lazy: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let mut failures = Failures::default();
    for path in &args.paths {
        failures.note(unmount(path, args.lazy).with_context(|| shown(path)));
    }
    failures.finish()
}

fn is_an_image(entry: &Entry) -> bool {
    let device = entry.device.clone();
    FUSE_KINDS.contains(&entry.kind.as_str())
        || entry.kind == "zrofs"
        || (entry.kind == "overlay" && entry.source == Path::new("composefs"))
        || Mount { device }.exists()
}

/// The root of a mount whose server was killed cannot be looked at, but its parent can.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let whole = std::path::absolute(path)?;
        match whole.parent().zip(whole.file_name()) {
            Some((parent, name)) => Ok(parent.canonicalize()?.join(name)),
            None => Err(error),
        }
    })
}

/// The file that a loop device shows.
fn file_behind(device: &Path) -> Option<PathBuf> {
    let folder = Path::new("/sys/block").join(device.strip_prefix("/dev").ok()?);
    let line = std::fs::read_to_string(folder.join("loop/backing_file")).ok()?;
    Some(line.strip_suffix('\n')?.into())
}

fn unmount(path: &Path, is_lazy: bool) -> Result<()> {
    let (path, table) = (resolve(path)?, mount_table::read()?);
    if let Some(entry) = mount_table::top(&table, &path) {
        if !is_an_image(entry) {
            bail!(
                "it is a mount of the type {}, and not one of zrofs's",
                entry.kind
            );
        }
        return entry.unmount(is_lazy);
    }
    let is_of_it =
        |it: &&Entry| it.source == path || file_behind(&it.source).is_some_and(|it| it == path);
    let mounts = Vec::from_iter(table.iter().filter(|it| is_an_image(it)).filter(is_of_it));
    if mounts.is_empty() {
        path.metadata()?;
        bail!("it is not mounted");
    }
    mounts.into_iter().rev().try_for_each(|entry| {
        match mount_table::top(&mount_table::read()?, &entry.target) {
            Some(top) if top.device == entry.device => {
                entry.unmount(is_lazy).with_context(|| shown(&entry.target))
            }
            Some(_) => bail!("another mount covers {}", shown(&entry.target)),
            // It has gone with a peer.
            None => Ok(()),
        }
    })
}
