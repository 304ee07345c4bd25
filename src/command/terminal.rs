// SPDX-License-Identifier: GPL-2.0

//! The library's progress and notices, on standard error.

use std::path::Path;
use std::sync::{Mutex, OnceLock};

use indicatif::ProgressBar;
use zrofs_image::{Escaped, Notice, Observer, Task};

use crate::output::{progress, shown};
use crate::status::Failures;

/// A smaller file is scanned before a bar could be read.
const LONG_SCAN: u64 = 512 << 20;

/// Follows one task.
#[derive(Default)]
pub struct Terminal {
    /// The file that is being opened, which the notices of its search name.
    subject: String,
    bar: OnceLock<ProgressBar>,
    failures: Mutex<Failures>,
}

impl Terminal {
    pub fn about(file: &Path) -> Self {
        Self {
            subject: shown(file),
            ..Self::default()
        }
    }

    pub fn say(&self, text: impl AsRef<str>) {
        eprintln!(
            "zrofs: {}: {}",
            self.subject,
            Escaped(text.as_ref().as_bytes())
        );
    }

    /// The paths that it has been told have failed.
    pub fn into_failures(self) -> Failures {
        self.failures.into_inner().expect("a worker panicked")
    }

    fn print(&self, notice: Notice<'_>) {
        match notice {
            Notice::Passed(remark) => self.say(format!("{}: {}", remark.place, remark.text)),
            Notice::Foreign(kind) => {
                let remedy = kind
                    .remedy()
                    .unwrap_or("it holds no image that zrofs reads");
                self.say(format!("it is {}; {remedy}", kind.name()));
            }
            Notice::BareDisk => {
                self.say("its disk holds no filesystem that zrofs reads, so this shows disk.img");
            }
            Notice::Chosen(found) => {
                self.say(format!("using the {} image {}", found.format, found.place));
            }
            Notice::Failed(error) => self.failures.lock().expect("a worker panicked").tell(error),
            Notice::Warning(text) => eprintln!("zrofs: warning: {text}"),
            _ => {}
        }
    }
}

impl Observer for Terminal {
    fn begin(&self, task: Task, total: u64) {
        if task != Task::Scan || total >= LONG_SCAN {
            self.bar.get_or_init(|| progress(total));
        }
    }

    fn advance(&self, bytes: u64) {
        self.bar.get().inspect(|bar| bar.inc(bytes));
    }

    fn end(&self) {
        self.bar.get().inspect(|bar| bar.finish_and_clear());
    }

    fn notice(&self, notice: Notice<'_>) {
        match self.bar.get() {
            Some(bar) => bar.suspend(|| self.print(notice)),
            None => self.print(notice),
        }
    }
}
