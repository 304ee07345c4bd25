// SPDX-License-Identifier: GPL-2.0

//! Escaped names, times, JSON and progress bars.

use std::fmt::{self, Write as _};
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

/// Bytes from an image, shown so that they cannot steer a terminal or pass for other bytes.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\\' => f.write_str("\\\\")?,
                    _ if steers(character) => {
                        let bytes = character.to_string().into_bytes();
                        write!(f, "{}", bytes.escape_ascii())?;
                    }
                    _ => f.write_char(character)?,
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// Whether `character` is a control, a line break or a change of direction.
fn steers(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}')
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// A time as `ls --time-style=long-iso` shows it, or its seconds if no calendar reaches that far.
pub fn local_time(seconds: i64) -> String {
    let mut parts = std::mem::MaybeUninit::uninit();
    // SAFETY: It fills `parts` and points to them, or gives null. No thread sets the environment.
    match unsafe { libc::localtime_r(&seconds, parts.as_mut_ptr()).as_ref() } {
        Some(time) => format!(
            "{:04}-{:02}-{:02} {:02}:{:02}",
            i64::from(time.tm_year) + 1900,
            time.tm_mon + 1,
            time.tm_mday,
            time.tm_hour,
            time.tm_min
        ),
        None => format!("{seconds:16}"),
    }
}

/// Sets `key` of a JSON object to `bytes`. If they are not UTF-8, `key_hex` has them exactly.
pub fn set_bytes(object: &mut Value, key: &str, bytes: &[u8]) {
    object[key] = String::from_utf8_lossy(bytes).into();
    if std::str::from_utf8(bytes).is_err() {
        object[format!("{key}_hex")] = hex(bytes).into();
    }
}

/// Standard output, buffered.
pub struct Output {
    pub writer: BufWriter<StdoutLock<'static>>,
    terminal: bool,
}

impl Output {
    pub fn new() -> Self {
        Self {
            writer: BufWriter::new(io::stdout().lock()),
            terminal: io::stdout().is_terminal(),
        }
    }

    /// A name as it is printed: escaped for a terminal, exact for a program.
    pub fn name(&self, name: &[u8]) -> Vec<u8> {
        if self.terminal {
            Escaped(name).to_string().into_bytes()
        } else {
            name.to_vec()
        }
    }

    pub fn line(&mut self, line: impl AsRef<[u8]>) -> io::Result<()> {
        self.writer.write_all(line.as_ref())?;
        self.writer.write_all(b"\n")
    }

    pub fn json(&mut self, value: &Value) -> io::Result<()> {
        // JSON itself escapes only the controls below the space.
        let mut text = String::new();
        for character in format!("{value:#}").chars() {
            if character > ' ' && steers(character) {
                let _ = write!(text, "\\u{:04x}", u32::from(character));
            } else {
                text.push(character);
            }
        }
        self.line(text)
    }

    /// Flushes, which dropping would do without a word about a full disk.
    pub fn finish(mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

/// A bar for `total` bytes of work, on standard error if that is a terminal.
pub fn progress(total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left");
    ProgressBar::new(total)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}
