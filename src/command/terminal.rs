// SPDX-License-Identifier: GPL-2.0

//! The library's progress and notices, on standard error.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Mutex;

use indicatif::ProgressBar;
use zrofs_image::format::Foreign;
use zrofs_image::{Escaped, Notice, Observer, Task};

use crate::output::{progress, shown};
use crate::status::Failures;

/// A smaller file is scanned before a bar could be read.
const LONG_SCAN: u64 = 512 << 20;

/// How much is told beside failures.
#[derive(Clone, Copy, Default, clap::Args)]
pub struct Verbosity {
    /// Name each path that is extracted or checked, on standard error
    #[arg(short, long, overrides_with_all = ["quiet", "verbose"])]
    verbose: bool,
    /// Print only results, failures and what is left out: no notes, warnings or progress
    #[arg(short, long)]
    pub quiet: bool,
}

/// Reads `zrofs -q extract` as `zrofs extract -q`.
pub fn with_verbosity_after_subcommand(mut words: Vec<OsString>) -> Vec<OsString> {
    let is_verbosity = |word: &&OsString| {
        ["-v", "-vv", "--verbose", "-q", "--quiet"].contains(&word.to_str().unwrap_or_default())
    };
    let flags = words.iter().skip(1).take_while(is_verbosity).count();
    if let Some(start) = words.get_mut(1..flags + 2) {
        start.rotate_right(1);
    }
    words
}

/// Follows one task after another.
#[derive(Default)]
pub struct Terminal {
    /// The file that is being opened, which the notices of its search name.
    subject: String,
    verbosity: Verbosity,
    bar: Mutex<Option<ProgressBar>>,
    failures: Mutex<Failures>,
}

impl Verbosity {
    /// A bar for so many bytes of work, unless none is wanted.
    pub fn progress(self, total: impl FnOnce() -> u64) -> ProgressBar {
        match self.quiet || !io::IsTerminal::is_terminal(&io::stderr()) {
            true => ProgressBar::hidden(),
            false => progress(total()),
        }
    }
}

impl Terminal {
    pub fn about(file: &Path, verbosity: Verbosity) -> Self {
        Self {
            subject: shown(file),
            verbosity,
            ..Self::default()
        }
    }

    /// Says something of the file, unless the user wants quiet.
    pub fn say(&self, text: impl AsRef<str>) {
        if !self.verbosity.quiet {
            self.insist(text);
        }
    }

    /// Says what explains a failure.
    pub fn insist(&self, text: impl AsRef<str>) {
        eprintln!(
            "zrofs: {}: {}",
            self.subject,
            Escaped(text.as_ref().as_bytes())
        );
    }

    fn bar(&self) -> Option<ProgressBar> {
        self.bar.lock().expect("a worker panicked").clone()
    }

    /// The paths that it has been told have failed.
    pub fn into_failures(self) -> Failures {
        self.failures.into_inner().expect("a worker panicked")
    }

    fn print(&self, notice: Notice<'_>) {
        match notice {
            Notice::Passed(remark) if remark.is_loss => self.insist(format!("{}: {}", remark.place, remark.text)),
            Notice::Passed(remark) => self.say(format!("{}: {}", remark.place, remark.text)),
            Notice::Foreign(kind) => {
                // The other remedies are for the module, which opens no stream or archive.
                let remedy = kind.remedy().filter(|_| matches!(kind, Foreign::Iso | Foreign::Fat));
                let remedy = remedy.map_or(String::new(), |it| format!("; {it}"));
                self.say(format!("it is {}, and holds no image that zrofs knows{remedy}", kind.name()));
            }
            Notice::Unread(found) => self.insist(format!(
                "{}: {} is {}, which zrofs does not read: use {}, on what 'zrofs extract --raw' writes",
                found.place,
                found.name(),
                found.variant,
                found.tool.unwrap_or_default(),
            )),
            Notice::Unverified(reason) => self.say(format!("warning: {reason}")),
            Notice::Done(path) => {
                // A full disk there must not end the extraction.
                let _ = io::stderr().write_all(format!("{}\n", Escaped(path)).as_bytes());
            }
            Notice::BareDisk => {
                self.say("its disk holds no filesystem that zrofs reads, so this shows disk.img");
            }
            Notice::Chosen(found) => {
                self.say(format!("using the {} image {}", found.format, found.place));
            }
            Notice::Failed(error) => self.failures.lock().expect("a worker panicked").tell(error),
            Notice::Warning(text) if !self.verbosity.quiet => eprintln!("zrofs: warning: {text}"),
            _ => {}
        }
    }
}

impl Observer for Terminal {
    fn begin(&self, task: Task, total: u64) {
        if task != Task::Scan || total >= LONG_SCAN {
            *self.bar.lock().expect("a worker panicked") = Some(self.verbosity.progress(|| total));
        }
    }

    fn advance(&self, bytes: u64) {
        self.bar().inspect(|bar| bar.inc(bytes));
    }

    fn end(&self) {
        self.bar().inspect(|bar| bar.finish_and_clear());
    }

    fn notice(&self, notice: Notice<'_>) {
        match self.bar() {
            Some(bar) => bar.suspend(|| self.print(notice)),
            None => self.print(notice),
        }
    }

    fn wants_paths(&self) -> bool {
        self.verbosity.verbose
    }
}
