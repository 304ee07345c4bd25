// SPDX-License-Identifier: GPL-2.0

//! Which image in a file the user means.

use anyhow::{bail, Result};
use indicatif::ProgressBar;
use zrofs::format::{Error, Foreign, Volume};
use zrofs::scan::{self, Findings, Found, Place, Remark, Settings};
use zrofs::source::{Device, HostSource};

use crate::output::{progress, Escaped};

/// A smaller file is scanned before a bar could be read.
const LONG: u64 = 512 << 20;

/// What the user has said of it.
pub struct Wish {
    pub offset: Option<u64>,
    /// Its place in the listing of `zrofs scan`, from 1.
    pub number: Option<usize>,
    /// Whether to go on from an image that holds a disk to the filesystem on that.
    pub inside: bool,
}

/// A file that has been named on the command line.
pub struct Subject<'a> {
    pub name: String,
    pub file: Device,
    pub settings: Settings<'a>,
}

impl Subject<'_> {
    pub fn say(&self, text: impl AsRef<str>) {
        eprintln!(
            "zrofs: {}: {}",
            self.name,
            Escaped(text.as_ref().as_bytes())
        );
    }

    /// Scans the whole file, and tells what looked like an image but cannot be read.
    pub fn scan(&self) -> Result<Vec<Found>> {
        let bar = match self.file.size() {
            size @ LONG.. => progress(size),
            _ => ProgressBar::hidden(),
        };
        let advance = |done| bar.set_position(done);
        let settings = Settings {
            progress: Some(&advance),
            ..self.settings
        };
        let findings = scan::scan(&self.file, &settings);
        bar.finish_and_clear();
        Ok(self.tell_remarks(findings?))
    }

    fn tell_remarks(&self, findings: Findings) -> Vec<Found> {
        for Remark { place, text } in findings.remarks {
            self.say(format!("{place}: {text}"));
        }
        findings.found
    }

    /// Says what the file is, where that explains why it holds no image.
    pub fn tell_kind(&self) {
        if let Some(kind) = Foreign::identify(&HostSource::new(self.file.clone())) {
            let remedy = kind
                .remedy()
                .unwrap_or("it holds no image that zrofs reads");
            self.say(format!("it is {}; {remedy}", kind.name()));
        }
    }

    /// The image's bytes, and where they are. If there is no image, those are at the offset that
    /// was given, and opening them tells why.
    pub fn locate(&self, wish: &Wish, source: &HostSource) -> Result<(Device, Place)> {
        let offset = wish.offset.unwrap_or(0);
        let given = self.file.clone().skip(offset);
        let mut candidates = Vec::new();
        if let Some(number) = wish.number {
            candidates = self.scan()?;
            let count = candidates.len();
            if number > count {
                bail!("there is no image {number}: 'zrofs scan' lists {count}");
            }
            candidates = vec![candidates.swap_remove(number - 1)];
        } else {
            match Volume::open(source, &self.settings.options) {
                Ok(volume) if scan::holds_disk(volume.name) && wish.inside => {
                    candidates = self.look_on_disk(offset)?;
                }
                Err((_, Error::OtherFormat(format))) if scan::holds_disk(format) => {
                    candidates = self.look_on_disk(offset)?;
                }
                // A damaged image must be called so, whatever else may be found in it.
                Err((_, error))
                    if error == Error::Foreign || Foreign::behind(source, error).is_some() =>
                {
                    candidates = self.scan()?;
                    candidates
                        .retain(|found| wish.offset.is_none_or(|it| it == found.place.offset));
                    if candidates.is_empty() && wish.offset.is_none() {
                        self.tell_kind();
                    }
                }
                _ => {}
            }
        }
        if candidates.len() > 1 {
            self.say(format!("it holds {} images:", candidates.len()));
            table(&candidates)
                .iter()
                .for_each(|line| eprintln!("{line}"));
            bail!("choose one with --number N, or with --offset BYTES if only one is there");
        }
        let Some(found) = candidates.pop() else {
            let place = Place {
                offset,
                inner_offset: offset,
                ..Place::default()
            };
            return Ok((given, place));
        };
        self.say(format!("using the {} image {}", found.format, found.place));
        Ok((found.device, found.place))
    }

    /// The filesystems on the disk of the image at `offset`.
    fn look_on_disk(&self, offset: u64) -> Result<Vec<Found>> {
        let mut found = self.tell_remarks(scan::scan_disk(&self.file, offset, &self.settings)?);
        found.retain(|found| !found.place.route.is_empty());
        if found.is_empty() && self.settings.options.format.is_none() {
            self.say("its disk holds no filesystem that zrofs reads, so this shows disk.img");
        }
        Ok(found)
    }
}

/// The lines of a listing, with a heading.
pub fn table(found: &[Found]) -> Vec<String> {
    let heading = [
        "number",
        "offset",
        "size",
        "format",
        "variant",
        "wrapped in",
    ];
    let mut rows = vec![heading.map(String::from)];
    for (number, found) in (1..).zip(found) {
        let wrappers = found.place.wrappers.join(" > ");
        let wrappers = if wrappers.is_empty() { "-" } else { &wrappers };
        rows.push([
            usize::to_string(&number),
            found.place.offset.to_string(),
            found.size.to_string(),
            found.format.into(),
            found.variant.clone(),
            Escaped(wrappers.as_bytes()).to_string(),
        ]);
    }
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let [w0, w1, w2, w3, w4] = [0, 1, 2, 3, 4].map(width);
    let line = |[number, offset, size, format, variant, wrappers]: &[String; 6]| {
        format!(
            "{number:>w0$}  {offset:>w1$}  {size:>w2$}  {format:w3$}  {variant:w4$}  {wrappers}"
        )
    };
    rows.iter().map(line).collect()
}
