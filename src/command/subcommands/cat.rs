// SPDX-License-Identifier: GPL-2.0

//! `zrofs cat`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;

use indicatif::ProgressBar;
use zrofs_image::format::{Error, Inode, Result};
use zrofs_image::inodes::Inodes;

use crate::arguments::ImageArgs;
use crate::output::Output;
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
    let image = args.image.open_whole()?;
    let mut output = Output::new();
    let mut failures = Failures::default();
    for path in &args.paths {
        match image.open_file(path) {
            Ok(file) => {
                copy(args, image.inodes(), file.inode(), &mut output).unwrap_or_else(|cause| {
                    let error =
                        zrofs_image::Error::from(cause).in_file(image.inodes(), file.inode().id);
                    failures.report(path.as_bytes(), error);
                })
            }
            Err(error) => {
                failures.tell(&error);
                args.image.point_inside(&image, "reads");
            }
        }
    }
    output.finish()?;
    failures.finish()
}

fn copy(args: &Args, image: Inodes<'_>, inode: &Inode, output: &mut Output) -> Result {
    let bar = match inode.attributes.size {
        size @ LONG.. if !io::stdout().is_terminal() => {
            args.image.reading.verbosity.progress(|| size)
        }
        _ => ProgressBar::hidden(),
    };
    let mut write = |bytes: &[u8]| {
        bar.inc(bytes.len() as u64);
        let written = output.writer.write_all(bytes);
        written.map_err(|error| Error::System(error.kind()))
    };
    image.stream(inode, |piece| piece.spell_out(&mut write))
}
