// SPDX-License-Identifier: GPL-2.0

//! `zrofs check`.

use std::collections::HashMap;

use indicatif::ProgressBar;
use serde_json::json;
use zrofs::format::{Error, Kind, Result};
use zrofs::image::{Image, Piece};
use zrofs::walk::{Entry, Walk};

use super::content_size;
use crate::open::ImageArgs;
use crate::output::{progress, set_bytes, Output};
use crate::status::Failures;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let image = args.image.open()?;
    let sizes = Walk::new(&image, b".", image.root()?)
        .filter_map(|entry| entry.inode.ok())
        .map(|inode| (inode.id, content_size(&inode)));
    let sizes: HashMap<_, _> = sizes.collect();
    let bytes = sizes.into_values().fold(0, u64::saturating_add);

    let mut checker = Checker {
        image: &image,
        bar: progress(bytes),
        verdicts: HashMap::new(),
    };
    let mut failures = Failures::default();
    let mut damaged = Vec::new();
    let mut entries = 0u64;
    for entry in Walk::new(&image, b".", image.root()?) {
        entries += 1;
        let Err(error) = checker.check(&entry) else {
            continue;
        };
        checker.bar.suspend(|| failures.report(&entry.path, error));
        let mut item = json!({ "error": error.to_string() });
        set_bytes(&mut item, "path", &entry.path);
        damaged.push(item);
    }
    drop(checker);

    let mut output = Output::new();
    if args.json {
        output.json(&json!({ "entries": entries, "bytes": bytes, "damaged": damaged }))?;
    } else {
        let damaged = damaged.len();
        output.line(format!(
            "{entries} entries, {bytes} bytes, {damaged} damaged"
        ))?;
    }
    output.finish()?;
    failures.finish()
}

struct Checker<'a> {
    image: &'a Image,
    bar: ProgressBar,
    /// By inode id, so that hard links are decoded once.
    verdicts: HashMap<u64, Result>,
}

impl Checker<'_> {
    fn check(&mut self, entry: &Entry) -> Result {
        let Image { source, volume } = self.image;
        let inode = entry.inode.clone()?;
        (*self.verdicts.entry(inode.id).or_insert_with(|| {
            self.image.xattrs(&inode)?;
            self.image.read(&inode, |piece| {
                self.bar.inc(match piece {
                    Piece::Hole(len) => len,
                    Piece::Bytes(bytes) => bytes.len() as u64,
                });
                Ok(())
            })
        }))?;
        let Some(parent) = &entry.parent else {
            return Ok(());
        };
        if volume.lookup(source, parent, entry.name())? != Some(inode.id) {
            return Err(Error::Corrupt("lookup and listing disagree"));
        }
        if inode.attributes.kind == Kind::Directory && volume.parent(source, &inode)? != parent.id {
            return Err(Error::Corrupt("directory names the wrong parent"));
        }
        Ok(())
    }
}
