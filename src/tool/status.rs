// SPDX-License-Identifier: GPL-2.0

//! Error messages and exit codes.

use std::fmt;
use std::io;
use std::process::ExitCode;

use zrofs::format::Error;

use crate::output::Escaped;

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
    pub fn count(&mut self, error: &anyhow::Error) {
        self.code = self.code.max(code(error));
    }

    /// Prints and counts a failure of one path.
    pub fn report(&mut self, path: &[u8], error: impl Into<anyhow::Error>) {
        let error = error.into();
        eprintln!("zrofs: {}: {error:#}", Escaped(path));
        self.count(&error);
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

fn code(error: &anyhow::Error) -> u8 {
    match error.downcast_ref::<Error>() {
        Some(cause) if !cause.is_permanent() => SYSTEM,
        None if error.chain().any(|cause| cause.is::<io::Error>()) => SYSTEM,
        _ => REFUSED,
    }
}

/// Prints a command's failure, unless that is done, and gives its exit code.
pub fn exit_code(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    if let Some(failures) = error.downcast_ref::<Failures>() {
        return failures.code.into();
    }
    eprintln!("zrofs: {error:#}");
    code(&error).into()
}
