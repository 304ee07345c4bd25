// SPDX-License-Identifier: GPL-2.0

//! `zrofs extract`.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use zrofs_image::extract::{extract, Omission, Outcome, Settings, Target};
use zrofs_image::image::Disks;
use zrofs_image::{Notice, Observer, Task};

use crate::arguments::ImageArgs;
use crate::interrupt;
use crate::output::shown;
use crate::terminal::Terminal;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// The directory to make; with --tar, the archive, or - for standard output
    #[arg(value_name = "DIR")]
    target: PathBuf,
    /// Extract only these, each under its full path
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Write a pax archive, which keeps everything and needs no privilege
    #[arg(long)]
    tar: bool,
    /// Replace files that exist
    #[arg(long)]
    overwrite: bool,
    /// Start even if the files seem not to fit the disk
    #[arg(long)]
    force: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let image = args.image.open_with(Disks::Enter, true)?;
    let name = &args.target;
    let mut stream = match args.tar {
        true => open_stream(name).with_context(|| shown(name))?,
        false => None,
    };
    let observer = Interruptible {
        terminal: Terminal::default(),
        makes_files: stream.is_none(),
        makes_tree: !args.tar,
    };
    let target = match &mut stream {
        Some(writer) => Target::Stream { name, writer },
        None if args.tar => Target::Archive(name),
        None => Target::Directory(name),
    };
    let settings = Settings {
        paths: args.paths.iter().map(PathBuf::from).collect(),
        overwrite: args.overwrite,
        force: args.force,
    };
    let outcome = extract(&image, target, &settings, &observer).inspect(tell_omissions);
    interrupt::die_if_interrupted();
    drop(outcome?);
    observer.terminal.into_failures().finish()
}

/// Opens `target` if it is written in place: standard output, a pipe or a device.
fn open_stream(target: &Path) -> Result<Option<File>> {
    let stream = if target == Path::new("-") {
        io::stdout().as_fd().try_clone_to_owned()?.into()
    } else if fs::metadata(target).is_ok_and(|found| !found.is_file() && !found.is_dir()) {
        File::options().write(true).open(target)?
    } else {
        return Ok(None);
    };
    ensure!(
        !stream.is_terminal(),
        "an archive is not written to a terminal"
    );
    Ok(Some(stream))
}

fn tell_omissions(Outcome { omitted, .. }: &Outcome) {
    let remedy = match omitted.iter().any(|&(what, _)| what == Omission::Socket) {
        true => "an archive cannot hold them",
        false => "that takes root and a filesystem that has them, or --tar",
    };
    let counts = omitted
        .iter()
        .map(|(what, count)| format!("{what} ({count})"));
    if !omitted.is_empty() {
        eprintln!(
            "zrofs: left out: {}; {remedy}",
            Vec::from_iter(counts).join(", ")
        );
    }
}

/// The terminal, with what only the owner of the process may do: catch signals and set the umask.
struct Interruptible {
    terminal: Terminal,
    makes_files: bool,
    makes_tree: bool,
}

impl Observer for Interruptible {
    fn begin(&self, task: Task, total: u64) {
        if self.makes_files {
            interrupt::defer();
        }
        if self.makes_tree {
            // Each node is then made with its own mode, which needs no `/proc`.
            rustix::process::umask(rustix::fs::Mode::empty());
        }
        self.terminal.begin(task, total);
    }

    fn advance(&self, bytes: u64) {
        self.terminal.advance(bytes);
    }

    fn end(&self) {
        self.terminal.end();
    }

    fn notice(&self, notice: Notice<'_>) {
        self.terminal.notice(notice);
    }

    fn is_cancelled(&self) -> bool {
        interrupt::is_interrupted()
    }
}
