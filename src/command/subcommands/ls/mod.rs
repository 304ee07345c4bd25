// SPDX-License-Identifier: GPL-2.0

//! `zrofs ls`.

mod rows;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::ArgAction;
use indicatif::ProgressBar;
use serde_json::Value;
use zrofs_image::format::{Inode, Kind, Result};
use zrofs_image::inodes::{content_size, Entry, Inodes, SortedWalk};
use zrofs_image::{Error, ImageReader};

use crate::arguments::{Exclusions, ImageArgs};
use crate::output::Output;
use crate::status::Failures;
use rows::{long_line, manifest_columns, sha256, to_json};

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Directories or files in the image, or patterns such as 'etc/*.conf'
    #[arg(default_value = ".", value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    exclusions: Exclusions,
    /// List subdirectories too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Show type, permissions, links, owner, size, time and link target
    #[arg(short, long, group = "style")]
    long: bool,
    /// With -l, show sizes such as 4.0K and 12M
    #[arg(short, long)]
    human_readable: bool,
    /// Changes nothing: names that start with a dot are always listed
    #[arg(short, long, short_alias = 'A')]
    all: bool,
    /// List the whole tree as tab-separated lines, with each file's SHA-256
    #[arg(long, group = "style")]
    manifest: bool,
    /// Print JSON, with times and xattrs
    #[arg(long, group = "style")]
    json: bool,
    /// With --json, give each file's SHA-256
    #[arg(long, visible_alias = "hash", requires = "json")]
    sha256: bool,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: (),
}

/// Has `-h` ask for help, as it does of every subcommand, unless it comes with `-l`.
pub fn with_help(mut words: Vec<OsString>) -> Vec<OsString> {
    let is_long = |word: &OsString| match word.as_bytes() {
        [b'-', b'-', ..] => word == "--long",
        [b'-', letters @ ..] => letters.contains(&b'l'),
        _ => false,
    };
    if words.get(1).is_some_and(|it| it == "ls") && !words.iter().any(is_long) {
        let options = words.iter_mut().take_while(|it| *it != "--");
        options
            .filter(|it| *it == "-h")
            .for_each(|it| *it = "--help".into());
    }
    words
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let reader = args.image.open()?;
    if !args.manifest && !args.json {
        args.image.point_inside(&reader, "lists");
    }
    let paths = Vec::from_iter(args.paths.iter().flat_map(|path| reader.expand(path)));
    let total = || {
        let entries = paths
            .iter()
            .flat_map(|path| entries(args, &reader, path))
            .flatten();
        let sizes = entries
            .flat_map(|entry| entry.inode)
            .map(|it| content_size(&it));
        sizes.fold(0, u64::saturating_add)
    };
    let mut lister = Lister {
        args,
        image: reader.inodes(),
        output: Output::new(),
        bar: match args.manifest || args.sha256 {
            true => args.image.reading.verbosity.progress(total),
            false => ProgressBar::hidden(),
        },
        failures: Failures::default(),
    };
    let is_bare = !args.recursive && !args.manifest && paths == args.paths && paths.len() == 1;
    for path in &paths {
        match entries(args, &reader, path) {
            Ok(mut entries) => entries.try_for_each(|entry| lister.list(&entry, is_bare))?,
            Err(error) => lister.bar.suspend(|| lister.failures.tell(&error)),
        }
    }
    drop(lister.bar);
    if args.json {
        lister.output.end_array()?;
    }
    lister.output.finish()?;
    lister.failures.finish()
}

/// What is listed for `path`.
fn entries<'a>(
    args: &'a Args,
    reader: &'a ImageReader,
    path: &Path,
) -> zrofs_image::Result<impl Iterator<Item = Entry> + 'a> {
    let start = reader.resolve(path, false)?;
    let lists_itself = args.manifest || args.json || start.attributes.kind != Kind::Directory;
    let depth = if args.recursive || args.manifest {
        usize::MAX
    } else {
        1
    };
    let path = path.as_os_str().as_bytes();
    let is_excluded = |path: &[u8]| args.exclusions.exclude.iter().any(|it| it.matches(path));
    let ends = (1..=path.len()).filter(|&end| matches!(path.get(end), None | Some(b'/')));
    let is_wanted = !ends.into_iter().any(|end| is_excluded(&path[..end]));
    let mut walk = SortedWalk::new(reader.inodes(), path, start, depth);
    let entries = std::iter::from_fn(move || loop {
        let entry = walk.next().filter(|_| is_wanted)?;
        if !is_excluded(&entry.path) {
            return Some(entry);
        }
        walk.prune();
    });
    Ok(entries.skip(usize::from(!lists_itself)))
}

struct Lister<'a> {
    args: &'a Args,
    image: Inodes<'a>,
    output: Output,
    bar: ProgressBar,
    failures: Failures,
}

enum Row {
    Line(Vec<u8>),
    Object(Value),
}

impl Lister<'_> {
    /// Prints an entry, or why it cannot. One that `is_bare` has no path before its name.
    fn list(&mut self, entry: &Entry, is_bare: bool) -> std::io::Result<()> {
        let name = if is_bare && entry.parent.is_some() {
            entry.name()
        } else {
            &entry.path
        };
        let row = entry.inode.clone().map_err(Error::from).and_then(|inode| {
            let row = self.row(&entry.path, self.output.name(name), &inode);
            row.map_err(|cause| Error::from(cause).in_file(self.image, inode.id))
        });
        self.bar.suspend(|| match row {
            Ok(Row::Line(line)) => self.output.line(line),
            Ok(Row::Object(object)) => self.output.element(&object),
            Err(error) => {
                self.failures.report(&entry.path, error);
                Ok(())
            }
        })
    }

    fn row(&self, path: &[u8], name: Vec<u8>, inode: &Inode) -> Result<Row> {
        let Self {
            args,
            image,
            output,
            bar,
            ..
        } = self;
        Ok(if args.json {
            let mut object = to_json(*image, path, inode)?;
            if args.sha256 && inode.attributes.kind == Kind::File {
                object["sha256"] = sha256(*image, inode, bar)?.into();
            }
            Row::Object(object)
        } else if args.manifest {
            Row::Line([name, manifest_columns(*image, inode, output, bar)?].concat())
        } else if args.long {
            Row::Line(long_line(
                *image,
                inode,
                &name,
                output,
                args.human_readable,
            )?)
        } else {
            Row::Line(name)
        })
    }
}
