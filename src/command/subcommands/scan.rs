// SPDX-License-Identifier: GPL-2.0

//! `zrofs scan`.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Result};
use zrofs_image::image::Disks;
use zrofs_image::scan::Found;
use zrofs_image::OpenOptions;

use crate::arguments::{open_file, ReadingArgs};
use crate::found::{table, to_json};
use crate::output::{set_bytes, shown, Output};
use crate::status::Failures;
use crate::terminal::Terminal;

#[derive(clap::Args)]
pub struct Args {
    /// Files or block devices; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    reading: ReadingArgs,
    /// Also list the images among the files of each image, which takes decoding those
    #[arg(short, long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let (mut output, mut failures, mut has_listed) = (Output::new(), Failures::default(), false);
    for path in &args.files {
        let Some(found) = failures.note(scan(args, path)) else {
            continue;
        };
        has_listed = true;
        print(args, path, &found, &mut output)?;
        failures.note(require_image(path, &found));
    }
    if args.json && has_listed {
        output.end_array()?;
    }
    output.finish()?;
    failures.finish()
}

fn scan(args: &Args, path: &Path) -> Result<Vec<Found>> {
    let observer = Terminal::about(path, args.reading.verbosity);
    let options = OpenOptions {
        all: args.all,
        ..args.reading.options(Disks::Enter, &observer)
    };
    Ok(options
        .scan_device(open_file(path)?)
        .map_err(|it| it.or_at(path))?)
}

fn require_image(path: &Path, found: &[Found]) -> Result<()> {
    ensure!(
        found.iter().any(Found::is_readable),
        "{}: found no image that can be read",
        shown(path)
    );
    Ok(())
}

fn print(args: &Args, path: &Path, found: &[Found], output: &mut Output) -> Result<()> {
    if args.json {
        for (number, found) in (1..).zip(found) {
            let mut object = to_json(number, found);
            set_bytes(&mut object, "file", path.as_os_str().as_bytes());
            output.element(&object)?;
        }
    } else if !found.is_empty() {
        if args.files.len() > 1 {
            output.line(format!("{}:", shown(path)))?;
        }
        table(found).iter().try_for_each(|line| output.line(line))?;
        // What is said of the next file must not come first.
        output.writer.flush()?;
    }
    Ok(())
}
