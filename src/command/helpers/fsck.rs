// SPDX-License-Identifier: GPL-2.0

//! `fsck.zrofs`: `zrofs check`, with the flags and the exit status that `fsck` expects.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use zrofs_image::check::check;
use zrofs_image::image::Disks;
use zrofs_image::{Error, ErrorKind, Notice, Observer, OpenOptions, Result};

use super::usage::parse_or_exit;
use crate::interrupt;
use crate::output::shown;

const DAMAGED: u8 = 4;
const OPERATIONAL: u8 = 8;
const USAGE: u8 = 16;
const CANCELLED: u8 = 32;

const STATUS: &str = "Exit status, summed over the images:
   0  no damage
   4  damage, which stays: an image is never written to
   8  it cannot be read, or is no image that zrofs reads
  16  the command line is wrong
  32  a signal ended the check";

/// Decode everything in an image, and name each damaged path
#[derive(clap::Parser)]
#[command(name = "fsck.zrofs", version, after_help = STATUS, args_override_self = true)]
struct Args {
    /// An image, or a file or block device that holds some
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<PathBuf>,
    /// Print only failures; -p is the same
    #[arg(short = 'a', short_alias = 'p')]
    preen: bool,
    /// No effect, as the check is always whole and repairs nothing; nor have -n, -r and -y
    #[arg(short = 'f', short_aliases = ['n', 'r', 'y'])]
    _force: bool,
    /// No effect
    #[arg(short = 'C', value_name = "FD", allow_negative_numbers = true)]
    _progress: Option<i32>,
    /// Name each path that is checked
    #[arg(short)]
    verbose: bool,
    /// An extra device of an EROFS image; repeat it, in the image's order
    #[arg(long = "device", value_name = "FILE")]
    devices: Vec<PathBuf>,
}

struct Checker<'a> {
    args: &'a Args,
    file: &'a Path,
    /// Whether the search has met an image or a wrapper that it could not open.
    has_lost_an_image: AtomicBool,
}

pub fn run(words: &[OsString]) -> ExitCode {
    let args: Args = parse_or_exit(words, USAGE);
    interrupt::defer();
    let check = |file| {
        let checker = Checker {
            args: &args,
            file,
            has_lost_an_image: AtomicBool::new(false),
        };
        let code = checker.check(None);
        code | if checker.has_lost_an_image.into_inner() {
            DAMAGED
        } else {
            0
        }
    };
    let codes = args.images.iter().map(PathBuf::as_path).map(check);
    codes.fold(0, |all, code| all | code).into()
}

impl Checker<'_> {
    /// Checks the image with this number, or else all that the file holds.
    fn check(&self, number: Option<NonZeroUsize>) -> u8 {
        let error = match self.check_one(number) {
            Ok(code) => return code,
            Err(error) => error,
        };
        if let (ErrorKind::Several(found), None) = (error.kind(), number) {
            let readable = (1..).zip(found).filter(|(_, it)| it.is_readable());
            return readable.fold(0, |all, (number, _)| {
                all | self.check(NonZeroUsize::new(number))
            });
        }
        let code = code_of(&error);
        eprintln!("fsck.zrofs: {}", error.or_at(self.file));
        code
    }

    fn check_one(&self, number: Option<NonZeroUsize>) -> Result<u8> {
        let options = OpenOptions {
            number,
            disks: Disks::KeepOutermost,
            devices: self.args.devices.clone(),
            observer: self,
            ..OpenOptions::default()
        };
        let image = options.open(self.file)?;
        let verdict = check(&image, self)?;
        let (format, entries, bytes) = (image.format(), verdict.entries, verdict.bytes);
        let state = match verdict.damaged.len() {
            0 => "clean".into(),
            count => format!("{count} damaged"),
        };
        if !self.args.preen || !verdict.damaged.is_empty() {
            println!(
                "{}: {format}, {entries} entries, {bytes} bytes, {state}",
                shown(self.file)
            );
        }
        Ok(verdict.damaged.iter().fold(0, |all, it| all | code_of(it)))
    }
}

fn code_of(error: &Error) -> u8 {
    use zrofs_image::format::Error::{Corrupt, CutShort, Truncated};
    match (error.kind(), error.cause()) {
        (ErrorKind::Cancelled, _) => CANCELLED,
        (ErrorKind::Unverified(_), _) | (_, Some(Corrupt(_) | CutShort { .. } | Truncated)) => {
            DAMAGED
        }
        _ => OPERATIONAL,
    }
}

impl Observer for Checker<'_> {
    fn notice(&self, notice: Notice<'_>) {
        let file = shown(self.file);
        match notice {
            Notice::Failed(error) => eprintln!("fsck.zrofs: {file}: {error}"),
            Notice::Warning(text) if !self.args.preen => {
                eprintln!("fsck.zrofs: {file}: warning: {text}")
            }
            Notice::Passed(remark) => {
                self.has_lost_an_image.fetch_or(remark.is_loss, Relaxed);
                eprintln!("fsck.zrofs: {file}: {}: {}", remark.place, remark.text)
            }
            Notice::Done(path) => println!("{}", zrofs_image::Escaped(path)),
            _ => {}
        }
    }

    fn wants_paths(&self) -> bool {
        self.args.verbose
    }

    fn is_cancelled(&self) -> bool {
        interrupt::is_interrupted()
    }
}
