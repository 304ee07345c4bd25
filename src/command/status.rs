// SPDX-License-Identifier: GPL-2.0

//! Error messages and exit codes.

use std::fmt;
use std::io;
use std::process::ExitCode;

use indicatif::HumanBytes;
use zrofs_image::inodes::NO_OBJECT_STORE;
use zrofs_image::source::SKIPPED;
use zrofs_image::{Error, ErrorKind, Escaped, Room};

use crate::output::shown;

const REFUSED: u8 = 1;
const SYSTEM: u8 = 3;

pub const HELP: &str = "Exit status:
  0  success
  1  the image is damaged, unsupported or of no known format
  2  the command line is wrong
  3  a file or path is missing, or reading or writing failed";

/// Failures that have been printed already, while the command went on.
#[derive(Debug, Default)]
pub struct Failures {
    code: u8,
}

impl Failures {
    /// Counts a failure that the caller prints.
    pub fn count(&mut self, error: &Error) {
        self.code = self.code.max(code(error));
    }

    /// Counts what has been told, and leaves the result short of the whole.
    pub fn count_loss(&mut self) {
        self.code = self.code.max(REFUSED);
    }

    /// Prints and counts a failure that names its path.
    pub fn tell(&mut self, error: &Error) {
        eprintln!("zrofs: {}", advise(error));
        self.count(error);
    }

    /// The same for one that does not.
    pub fn report(&mut self, path: &[u8], error: impl Into<Error>) {
        let error = error.into();
        eprintln!("zrofs: {}: {}", Escaped(path), advise(&error));
        self.count(&error);
    }

    /// Prints and counts the failure of one of several steps, if it has failed.
    pub fn note<T>(&mut self, result: anyhow::Result<T>) -> Option<T> {
        let failed = |error: &anyhow::Error| self.code = self.code.max(print(error));
        result.inspect_err(failed).ok()
    }

    /// The result of the whole command.
    pub fn finish(self) -> anyhow::Result<()> {
        match self.code {
            0 => Ok(()),
            _ => Err(self.into()),
        }
    }
}

impl fmt::Display for Failures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("some paths failed")
    }
}

impl std::error::Error for Failures {}

fn code(error: &Error) -> u8 {
    use ErrorKind::{ArchiveIsDirectory, BadOutput, Exists, Io, NoRoom, OwnerNotKept};
    match (error.kind(), error.cause()) {
        (_, Some(cause)) if !cause.is_permanent() => SYSTEM,
        (BadOutput(error), _) => code(error),
        (ArchiveIsDirectory | Exists | Io(_) | NoRoom(_) | OwnerNotKept(_), _) => SYSTEM,
        _ => REFUSED,
    }
}

/// A failure of the library, in the terms of the command line.
pub fn advise(error: &Error) -> String {
    let no_room = |free: String| {
        format!("not enough space: the image holds more than the {free} free there; --force starts anyway")
    };
    let text = match error.kind() {
        ErrorKind::Several(_) => {
            "choose one with --name NAME, --number N or --offset BYTES; 'zrofs extract --all' takes them all".into()
        }
        ErrorKind::NoSuchImage { number, count } => {
            format!("there is no image {number}: 'zrofs scan --all' lists {count}")
        }
        ErrorKind::Unverified(reason) if reason.contains("NAND dump") => {
            format!("{}; --nand gives its layout, or says that it has none", error.kind())
        }
        ErrorKind::Unverified(reason) if reason.contains("piece is missing") => {
            format!("{}; --piece gives it, and --unverified takes zeros for it", error.kind())
        }
        ErrorKind::Unverified(_) => format!("{}; --unverified uses it anyway", error.kind()),
        ErrorKind::Truncated => format!("{}; --force writes what there is", error.kind()),
        _ if error.cause() == Some(SKIPPED) => {
            "the sparse image skips its bytes: give the other pieces with --piece".into()
        }
        _ if error.cause() == Some(NO_OBJECT_STORE) => {
            "its content is not in the image: give its composefs object store with --objects".into()
        }
        ErrorKind::Exists => "it exists; --overwrite replaces it".into(),
        ErrorKind::NoRoom(Room::Bytes(free)) => no_room(HumanBytes(*free).to_string()),
        ErrorKind::NoRoom(Room::Inodes(free)) => no_room(format!("{free} inodes")),
        ErrorKind::ArchiveIsDirectory => {
            "--tar and --raw take the name of a file: is a directory".into()
        }
        ErrorKind::BadOutput(error) => format!("-o {}", advise(error)),
        ErrorKind::OwnerNotKept(error) => format!("cannot keep the owner; use -o: {error}"),
        _ => return error.to_string(),
    };
    let parts = error
        .path()
        .map(shown)
        .into_iter()
        .chain(error.context().to_vec());
    Vec::from_iter(parts.chain([text])).join(": ")
}

/// A failure and each of its causes, in one line.
pub fn message(error: &anyhow::Error) -> String {
    let causes = error
        .chain()
        .map(|it| it.downcast_ref().map_or_else(|| it.to_string(), advise));
    Vec::from_iter(causes).join(": ")
}

/// Prints a command's failure, unless that is done, and gives its exit code.
pub fn exit_code(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    if let Some(failures) = error.downcast_ref::<Failures>() {
        return failures.code.into();
    }
    print(&error).into()
}

/// Prints a failure, and gives its exit code.
fn print(error: &anyhow::Error) -> u8 {
    eprintln!("zrofs: {}", message(error));
    let cause = error.downcast_ref::<Error>();
    match error.downcast_ref::<zrofs_image::format::Error>() {
        Some(&cause) => code(&cause.into()),
        None if error.chain().any(|cause| cause.is::<io::Error>()) => SYSTEM,
        None => cause.map_or(REFUSED, code),
    }
}
