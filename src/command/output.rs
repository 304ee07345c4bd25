// SPDX-License-Identifier: GPL-2.0

//! Standard output, JSON and progress bars.

use std::fmt::Write as _;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::ops::Range;
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;
use zrofs_image::Escaped;

pub fn shown(path: &Path) -> String {
    Escaped::path(path).to_string()
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

/// Sets `key` of a JSON object to `bytes`. If they are not UTF-8, `key_hex` has them exactly.
pub fn set_bytes(object: &mut Value, key: &str, bytes: &[u8]) {
    object[key] = String::from_utf8_lossy(bytes).into();
    if std::str::from_utf8(bytes).is_err() {
        object[format!("{key}_hex")] = hex(bytes).into();
    }
}

/// The lines of a table. The columns of `numbers` are aligned to the right.
pub fn columns(rows: &[impl AsRef<[String]>], numbers: Range<usize>) -> Vec<String> {
    let width = |column: usize| {
        rows.iter()
            .map(|row| row.as_ref()[column].chars().count())
            .max()
    };
    let widths =
        Vec::from_iter((0..rows.first().map_or(0, |row| row.as_ref().len())).flat_map(width));
    let line = |row: &[String]| {
        let cells = row
            .iter()
            .enumerate()
            .map(|(column, cell)| match widths[column] {
                width if numbers.contains(&column) => format!("{cell:>width$}"),
                _ if column + 1 == row.len() => cell.clone(),
                width => format!("{cell:width$}"),
            });
        Vec::from_iter(cells).join("  ")
    };
    rows.iter().map(|row| line(row.as_ref())).collect()
}

fn pretty(value: &Value) -> String {
    // JSON itself escapes only the controls below the space.
    let mut text = String::new();
    for character in format!("{value:#}").chars() {
        if character > '~' && Escaped::steers(character) {
            let _ = write!(text, "\\u{:04x}", u32::from(character));
        } else {
            text.push(character);
        }
    }
    text
}

/// Standard output, buffered.
pub struct Output {
    pub writer: BufWriter<StdoutLock<'static>>,
    terminal: bool,
    is_in_array: bool,
}

impl Output {
    pub fn new() -> Self {
        Self {
            writer: BufWriter::new(io::stdout().lock()),
            terminal: io::stdout().is_terminal(),
            is_in_array: false,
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
        self.line(pretty(value))
    }

    /// Prints an element of an array, which [`end_array`](Self::end_array) closes.
    pub fn element(&mut self, value: &Value) -> io::Result<()> {
        let before = if std::mem::replace(&mut self.is_in_array, true) {
            ","
        } else {
            "["
        };
        write!(
            self.writer,
            "{before}\n  {}",
            pretty(value).replace('\n', "\n  ")
        )
    }

    pub fn end_array(&mut self) -> io::Result<()> {
        let end = if std::mem::take(&mut self.is_in_array) {
            "\n]"
        } else {
            "[]"
        };
        self.line(end)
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
