// SPDX-License-Identifier: GPL-2.0

//! `mount.zrofs`, which `mount -t zrofs` runs in place of mounting by itself.
//!
//! A source that is an image goes straight back to `mount`, so that its options, messages and exit
//! status stay that program's. Only what the module cannot take goes to `zrofs mount`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result};
use zrofs_image::format::{self, Foreign, Options, Volume};
use zrofs_image::source::{Device, HostSource};
use zrofs_image::{Error, ErrorKind};

use super::usage::parse_or_exit;
use crate::arguments::{self, number};
use crate::subcommands::mount;
use crate::{privilege, status};

const USAGE: u8 = 1;
const FAILURE: u8 = 32;

/// The options with which `/etc/fstab` lets others than root mount.
const FOR_USERS: [&str; 4] = ["user", "users", "owner", "group"];

/// Mount an image, or the one inside a file; 'mount -t zrofs' runs this
#[derive(clap::Parser)]
#[command(name = "mount.zrofs", version)]
struct Args {
    source: PathBuf,
    #[arg(value_name = "DIR")]
    target: PathBuf,
    /// Mount options
    #[arg(short, value_name = "LIST")]
    options: Vec<OsString>,
    /// Do everything but mount
    #[arg(short)]
    fake: bool,
    /// As for mount(8)
    #[arg(short)]
    no_table: bool,
    /// As for mount(8)
    #[arg(short)]
    sloppy: bool,
    /// Say what is done
    #[arg(short)]
    verbose: bool,
    /// Mount in this mount namespace
    #[arg(short = 'N')]
    namespace: Option<OsString>,
    /// The type, which is zrofs
    #[arg(short = 't', value_name = "TYPE", default_value = "zrofs")]
    kind: OsString,
}

pub fn run(words: &[OsString]) -> ExitCode {
    let args: Args = parse_or_exit(words, USAGE);
    args.mount().unwrap_or_else(|error| {
        eprintln!("mount.zrofs: {}", status::message(&error));
        FAILURE.into()
    })
}

impl Args {
    fn mount(&self) -> Result<ExitCode> {
        let is_new = !self.fake && self.namespace.is_none() && self.option("remount").is_none();
        if is_new && self.needs_search() {
            match self.mount_with_zrofs() {
                // `mount` has the module say what the file is.
                Err(error) if holds_nothing(&error) && has_module() => {}
                outcome => return outcome,
            }
        }
        let output = self.plain_mount().output().context("cannot run mount")?;
        if !output.status.success() && is_new && !(privilege::is_root() && has_module()) {
            return self.mount_with_zrofs();
        }
        io::stderr().write_all(&output.stderr)?;
        Ok(output
            .status
            .code()
            .map_or(FAILURE, |code| code as u8)
            .into())
    }

    /// The last value of an option. One that takes none has an empty one.
    fn option(&self, wanted: &str) -> Option<String> {
        let lists = Vec::from_iter(self.options.iter().map(|it| it.to_string_lossy()));
        let mut options = lists.iter().flat_map(|list| list.split(',')).rev();
        options.find_map(|option| {
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            (key == wanted).then(|| value.into())
        })
    }

    /// Whether the module would surely refuse it.
    fn needs_search(&self) -> bool {
        if self.option("name").or(self.option("number")).is_some() {
            return true;
        }
        let is_readable = |it: std::fs::Metadata| it.is_file() || it.file_type().is_block_device();
        let offset = match self.option("fsoffset").as_deref().map(str::as_bytes) {
            None => Some(0),
            // The module reads this as octal.
            Some([b'0', b'0'..=b'9', ..]) => None,
            Some(text) => number(&String::from_utf8_lossy(text)).ok(),
        };
        let device = self
            .source
            .metadata()
            .is_ok_and(is_readable)
            .then(|| Device::open(&self.source));
        let (Some(offset), Some(Ok(device))) = (offset, device) else {
            return false;
        };
        let source = HostSource::new(device.skip(offset));
        Volume::open(&source, &Options::default()).is_err_and(|(_, cause)| {
            cause == format::Error::Foreign || Foreign::behind(&source, cause).is_some()
        })
    }

    /// `mount`, told to run no helper.
    fn plain_mount(&self) -> Command {
        let usual = Path::new("/bin/mount");
        let mut command = Command::new(if usual.exists() {
            usual
        } else {
            Path::new("mount")
        });
        command
            .arg("-i")
            .stdin(Stdio::inherit())
            .stdout(Stdio::inherit());
        command.args(self.verbose.then_some("-v"));
        // `mount` has given up root to run this. It takes root again only for a line of fstab.
        if !rustix::process::getuid().is_root()
            && FOR_USERS.iter().any(|it| self.option(it).is_some())
        {
            command.arg("--target").arg(&self.target);
            return command;
        }
        let flags = [
            ("-f", self.fake),
            ("-n", self.no_table),
            ("-s", self.sloppy),
        ];
        command.args(flags.iter().filter(|it| it.1).map(|it| it.0));
        if let Some(namespace) = &self.namespace {
            command.arg("-N").arg(namespace);
        }
        for list in &self.options {
            command.arg("-o").arg(list);
        }
        command
            .arg("-t")
            .arg(&self.kind)
            .arg("--")
            .args([&self.source, &self.target]);
        command
    }

    fn mount_with_zrofs(&self) -> Result<ExitCode> {
        let mut words = Vec::from_iter((!self.verbose).then(|| "--quiet".into()));
        words.extend(
            self.options
                .iter()
                .flat_map(|list| ["-o".into(), list.clone()]),
        );
        words.extend([
            "--".into(),
            self.source.clone().into(),
            self.target.clone().into(),
        ]);
        mount::run(&arguments::parse(words)?).map(|()| ExitCode::SUCCESS)
    }
}

fn holds_nothing(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(Error::kind);
    matches!(kind, Some(ErrorKind::Unopened { format: None, .. }))
}

/// Whether it is loaded. Asking for its type loads it, if the caller may mount.
fn has_module() -> bool {
    rustix::mount::fsopen("zrofs", rustix::mount::FsOpenFlags::FSOPEN_CLOEXEC).is_ok()
}
