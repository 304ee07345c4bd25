// SPDX-License-Identifier: GPL-2.0

//! `zrofs check`.

use std::collections::HashMap;

use indicatif::ProgressBar;
use serde_json::{json, Value};
use zrofs::format::{Error, Result};
use zrofs::image::{Image, Piece};
use zrofs::walk::{Entry, Walk};

use super::content_size;
use crate::open::ImageArgs;
use crate::output::{progress, set_bytes, Escaped, Output};
use crate::status::Failures;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// What has been found so far.
#[derive(Default)]
struct Report {
    entries: u64,
    bytes: u64,
    damaged: Vec<Value>,
    warnings: Vec<String>,
    failures: Failures,
}

impl Report {
    fn damage(&mut self, path: &[u8], error: Error) {
        self.failures.report(path, error);
        let mut item = json!({ "error": error.to_string() });
        set_bytes(&mut item, "path", path);
        self.damaged.push(item);
    }

    fn warn(&mut self, warning: String) {
        eprintln!("zrofs: warning: {warning}");
        self.warnings.push(warning);
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut report = Report::default();
    let outcome = (args.image.open()).and_then(|image| Ok(check(&image, &mut report)?));
    let mut output = Output::new();
    if args.json {
        let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        // Whoever looks only at the list must not take it for a clean result.
        let whole = error
            .iter()
            .map(|error| json!({ "path": ".", "error": error }));
        report.damaged.extend(whole);
        output.json(&json!({
            "entries": report.entries,
            "bytes": report.bytes,
            "damaged": report.damaged,
            "warnings": report.warnings,
            "error": error,
        }))?;
    } else if outcome.is_ok() {
        let (entries, bytes, damaged) = (report.entries, report.bytes, report.damaged.len());
        output.line(format!(
            "{entries} entries, {bytes} bytes, {damaged} damaged"
        ))?;
    }
    output.finish()?;
    outcome?;
    report.failures.finish()
}

/// Fails only if the check cannot start.
fn check(image: &Image, report: &mut Report) -> Result {
    let Image { source, volume } = image;
    let sizes = Walk::new(image, b".", image.root()?)
        .filter_map(|entry| entry.inode.ok())
        .map(|inode| (inode.id, content_size(&inode)));
    let sizes: HashMap<_, _> = sizes.collect();
    report.bytes = sizes.into_values().fold(0, u64::saturating_add);
    volume.warnings(source, &mut |warning| report.warn(warning.to_string()))?;

    let mut checker = Checker {
        image,
        bar: progress(report.bytes),
        verdicts: HashMap::new(),
        strays: None,
    };
    for entry in Walk::new(image, b".", image.root()?) {
        report.entries += 1;
        if let Err(error) = checker.check(&entry) {
            checker.bar.suspend(|| report.damage(&entry.path, error));
        }
    }
    checker.bar.finish_and_clear();
    if let Some((path, count)) = checker.strays {
        report.warn(format!(
            "directories that name the wrong parent: {count}, the first being {}",
            Escaped(&path)
        ));
    }

    let mut crc = flate2::Crc::new();
    let verdict = volume.verify(source, &mut |bytes| {
        crc.update(bytes);
        crc.sum()
    });
    if let Err(error) = verdict {
        report.damage(b".", error);
    }
    Ok(())
}

struct Checker<'a> {
    image: &'a Image,
    bar: ProgressBar,
    /// By inode id, so that hard links are decoded once.
    verdicts: HashMap<u64, Result>,
    /// The first directory that names the wrong parent, and how many do.
    strays: Option<(Vec<u8>, u64)>,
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
        if !volume.names_parent(source, &inode, parent)? {
            self.strays.get_or_insert_with(|| (entry.path.clone(), 0)).1 += 1;
        }
        Ok(())
    }
}
