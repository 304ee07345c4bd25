// SPDX-License-Identifier: GPL-2.0

//! `squashfuse`, `squashfuse_ll` and `erofsfuse`: `zrofs mount --fuse`, with those programs' arguments.

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use super::usage::parse_or_exit;
use crate::subcommands::mount::{self, Manner};
use crate::{arguments, status};

const FAILURE: u8 = 1;

/// Apptainer runs the command with no arguments, and gives `uid=` only if it sees `-o uid=` here.
const OPTIONS: &str = "Mount options:
  -o offset=N          the image starts N bytes into the file; without it, the file is searched
  -o uid=N             show every file as this user's
  -o gid=N             show every file as this group's
  -o subdir=PATH       show only this directory of the image
  -o timeout=N         unmount once it has not been used for N seconds
  -o notify_pipe=PATH  write 's' to this named pipe once it is mounted, or 'f' if that fails
  -o allow_other       let all users in; -o default_permissions then checks their rights

This is zrofs, which also takes the other options of 'zrofs mount'.";

/// Mount an image through FUSE
#[derive(clap::Parser)]
#[command(version, after_help = OPTIONS, arg_required_else_help = true, args_override_self = true)]
struct Args {
    image: PathBuf,
    /// A directory, or /dev/fd/N for a descriptor of /dev/fuse that is mounted already
    mountpoint: PathBuf,
    /// Mount options
    #[arg(short, value_name = "LIST", value_delimiter = ',')]
    options: Vec<String>,
    /// Stay in the foreground; -d is the same
    #[arg(short, short_alias = 'd')]
    foreground: bool,
    /// Decode ahead on one thread only
    #[arg(short)]
    single: bool,
    /// The same as -o offset=N
    #[arg(long, value_name = "N")]
    offset: Option<String>,
    /// An extra device of an EROFS image; repeat it, in the image's order
    #[arg(long = "device", value_name = "FILE")]
    devices: Vec<OsString>,
    /// No effect
    #[arg(long = "dbglevel", value_name = "N")]
    _level: Option<u8>,
}

pub fn run(name: &str, words: &[OsString]) -> ExitCode {
    let mut args: Args = parse_or_exit(words, FAILURE);
    let mut pipe = None;
    args.options.retain(|option| {
        let path = option.strip_prefix("notify_pipe=");
        path.inspect(|path| pipe = std::path::absolute(path).ok())
            .is_none()
    });
    // Opening the pipe waits for its reader, who may first want to see this command return.
    let ready = || {
        let tell = |pipe: PathBuf| std::thread::Builder::new().spawn(move || notify(&pipe, b"s"));
        pipe.take().map(tell);
    };
    let Err(error) = args.mount(name, ready) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("{name}: {}", status::message(&error));
    pipe.inspect(|pipe| notify(pipe, b"f"));
    FAILURE.into()
}

fn notify(pipe: &Path, outcome: &[u8]) {
    let _ = File::options()
        .write(true)
        .open(pipe)
        .and_then(|mut it| it.write_all(outcome));
}

impl Args {
    fn mount(self, name: &str, ready: impl FnOnce()) -> Result<()> {
        let is_foreground = self.foreground || self.options.iter().any(|it| it == "debug");
        let mut options = vec![format!("nosuid,nodev,subtype={name}")];
        options.extend(self.single.then(|| "threads=1".into()));
        options.extend(self.offset.map(|offset| format!("offset={offset}")));
        options.extend(self.options);
        let mut words = ["--fuse", "--quiet", "-o", &options.join(",")]
            .map(OsString::from)
            .to_vec();
        words.extend(is_foreground.then(|| "--foreground".into()));
        words.extend(
            self.devices
                .into_iter()
                .flat_map(|path| ["--device".into(), path]),
        );
        words.extend(["--".into(), self.image.into(), self.mountpoint.into()]);
        mount::run_as(&arguments::parse(words)?, Manner::Libfuse, ready)
    }
}
