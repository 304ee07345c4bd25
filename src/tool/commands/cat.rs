// SPDX-License-Identifier: GPL-2.0

//! `zrofs cat`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;

use indicatif::ProgressBar;
use zrofs::format::Error;
use zrofs::image::Image;

use crate::open::ImageArgs;
use crate::output::{progress, Output};
use crate::status::Failures;

/// Smaller files are done before a bar could be read.
const LONG: u64 = 64 << 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Files in the image; symlinks are followed within it
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<OsString>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let image = args.image.open()?;
    let mut output = Output::new();
    let mut failures = Failures::default();
    for path in &args.paths {
        if let Err(error) = copy(&image, path.as_bytes(), &mut output) {
            failures.report(path.as_bytes(), error);
        }
    }
    output.finish()?;
    failures.finish()
}

fn copy(image: &Image, path: &[u8], output: &mut Output) -> anyhow::Result<()> {
    let inode = image.resolve(path, true)?;
    super::require_content(&inode)?;
    let bar = match inode.attributes.size {
        size @ LONG.. if !io::stdout().is_terminal() => progress(size),
        _ => ProgressBar::hidden(),
    };
    Ok(image.read_dense(&inode, |bytes| {
        bar.inc(bytes.len() as u64);
        let written = output.writer.write_all(bytes);
        written.map_err(|error| Error::System(error.kind()))
    })?)
}
