// SPDX-License-Identifier: GPL-2.0

//! `zrofs extract`.

use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use zrofs_image::extract::{
    extract, extract_all, extract_raw, Everything, Extracted, Omission, Outcome, Settings, Target,
};
use zrofs_image::image::Disks;
use zrofs_image::scan::Found;
use zrofs_image::{Escaped, ImageReader, Notice, Observer, OpenOptions, Task};

use crate::arguments::{is_standard_stream, open_file, Exclusions, ImageArgs};
use crate::found::to_json;
use crate::interrupt;
use crate::output::{set_bytes, shown, Output};
use crate::status::advise;
use crate::terminal::Terminal;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// The directory to make; with --tar or --raw, the file; - writes an archive, or with --raw the
    /// bytes, to standard output
    #[arg(value_name = "DIR")]
    target: PathBuf,
    /// Extract only these, each under its full path; or patterns such as 'etc/*.conf'
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    exclusions: Exclusions,
    /// Unpack each image in the file, nested ones too, into a folder of its own under DIR
    #[arg(short, long, conflicts_with_all = ["number", "name", "offset", "paths", "tar"])]
    all: bool,
    /// With --all, report what went where as JSON
    #[arg(long, requires = "all")]
    json: bool,
    /// Write out the image's own bytes, even if zrofs does not read its format
    #[arg(long, conflicts_with_all = ["paths", "exclude", "tar"])]
    raw: bool,
    /// Write a pax archive, which keeps everything and needs no privilege; a name that ends in .gz,
    /// .xz, .zst or .bz2 has it compressed
    #[arg(long)]
    tar: bool,
    /// Replace files that exist
    #[arg(long)]
    overwrite: bool,
    /// Start even if the files seem not to fit the disk
    #[arg(long)]
    force: bool,
}

/// What is written out.
enum Subject {
    Files(ImageReader),
    Bytes(Box<Found>),
}

pub fn run(args: &Args) -> Result<()> {
    let name = &args.target;
    let settings = Settings {
        paths: args.paths.clone(),
        exclude: args.exclusions.exclude.clone(),
        overwrite: args.overwrite,
        force: args.force,
    };
    if args.all {
        return run_all(args, &settings);
    }
    let is_file = args.tar || args.raw || is_standard_stream(name);
    let subject = args
        .image
        .with_file(Disks::Enter, |options, file| match args.raw {
            true => options.choose(file).map(|it| Subject::Bytes(it.into())),
            false => for_speed(options).open_device(file).map(Subject::Files),
        })?;
    let mut stream = match is_file {
        true => open_stream(name).with_context(|| shown(name))?,
        false => None,
    };
    let observer = Interruptible {
        terminal: args.image.terminal(),
        makes_files: stream.is_none(),
        makes_tree: !is_file,
    };
    let target = match &mut stream {
        Some(writer) => Target::Stream { name, writer },
        None if is_file => Target::Archive(name),
        None => Target::Directory(name),
    };
    let written = match subject {
        Subject::Files(image) => {
            extract(&image, target, &settings, &observer).map(|it| tell_omissions(args, &it))
        }
        Subject::Bytes(found) => extract_raw(&found, target, &settings, &observer),
    };
    interrupt::die_if_interrupted();
    written?;
    observer.terminal.into_failures().finish()
}

fn for_speed(options: OpenOptions<'_>) -> OpenOptions<'_> {
    OpenOptions {
        prefer_liblzma: true,
        ..options
    }
}

fn run_all(args: &Args, settings: &Settings) -> Result<()> {
    let (path, directory) = (&args.image.image, &args.target);
    ensure!(
        !is_standard_stream(directory),
        "--all takes a directory, not standard output"
    );
    let observer = Interruptible {
        terminal: args.image.terminal(),
        makes_files: true,
        makes_tree: false,
    };
    let options = for_speed(args.image.options(Disks::Enter, &observer));
    let everything = extract_all(open_file(path)?, &options, directory, settings, args.raw);
    interrupt::die_if_interrupted();
    let Everything { images, remarks } = everything.map_err(|it| it.or_at(path))?;
    let mut output = Output::new();
    for (number, image) in (1..).zip(&images) {
        if let Some((path, Ok(outcome))) = &image.written {
            tell_omissions(args, outcome);
            if !args.json && !args.image.reading.verbosity.quiet {
                let place = image.found.place.to_string();
                let (format, place) = (image.found.format, Escaped(place.as_bytes()));
                output.line(format!("{}: the {format} image {place}", shown(path)))?;
            }
        }
        if args.json {
            output.element(&report(number, image))?;
        }
    }
    if args.json {
        output.end_array()?;
    }
    output.finish()?;
    let has_any = images.iter().any(|it| it.written.is_some());
    ensure!(has_any, "{}: found no image that can be read", shown(path));
    let mut failures = observer.terminal.into_failures();
    if remarks.iter().any(|it| it.is_loss) {
        failures.count_loss();
    }
    failures.finish()
}

/// What `scan --json` says of an image, and what has come of it.
fn report(number: usize, image: &Extracted) -> Value {
    let mut object = to_json(number, &image.found);
    (object["path"], object["failed"], object["error"]) = (Value::Null, json!(0), Value::Null);
    match &image.written {
        Some((path, Ok(outcome))) => {
            set_bytes(&mut object, "path", path.as_os_str().as_bytes());
            object["failed"] = outcome.failed.into();
        }
        Some((_, Err(error))) => object["error"] = advise(error).into(),
        None => {}
    }
    object
}

/// Opens `target` if it is written in place: standard output, a pipe or a device.
fn open_stream(target: &Path) -> Result<Option<File>> {
    let stream = if is_standard_stream(target) {
        io::stdout().as_fd().try_clone_to_owned()?.into()
    } else if fs::metadata(target).is_ok_and(|found| !found.is_file() && !found.is_dir()) {
        File::options().write(true).open(target)?
    } else {
        return Ok(None);
    };
    ensure!(
        !stream.is_terminal(),
        "an archive or an image is not written to a terminal"
    );
    Ok(Some(stream))
}

fn tell_omissions(args: &Args, Outcome { omitted, .. }: &Outcome) {
    let remedy = match omitted.iter().any(|&(what, _)| what == Omission::Socket) {
        true => "an archive cannot hold them",
        false => "that takes root and a filesystem that has them, or --tar",
    };
    let counts = omitted
        .iter()
        .map(|(what, count)| format!("{what} ({count})"));
    if !omitted.is_empty() && !args.image.reading.verbosity.quiet {
        eprintln!(
            "zrofs: left out: {}; {remedy}",
            Vec::from_iter(counts).join(", ")
        );
    }
}

/// The terminal, with what only the owner of the process may do: catch signals and set the umask.
struct Interruptible {
    terminal: Terminal,
    makes_files: bool,
    makes_tree: bool,
}

impl Observer for Interruptible {
    fn begin(&self, task: Task, total: u64) {
        if self.makes_files && task == Task::Extract {
            interrupt::defer();
        }
        if self.makes_tree {
            // Each node is then made with its own mode, which needs no `/proc`.
            rustix::process::umask(rustix::fs::Mode::empty());
        }
        self.terminal.begin(task, total);
    }

    fn advance(&self, bytes: u64) {
        self.terminal.advance(bytes);
    }

    fn end(&self) {
        self.terminal.end();
    }

    fn notice(&self, notice: Notice<'_>) {
        self.terminal.notice(notice);
    }

    fn wants_paths(&self) -> bool {
        self.terminal.wants_paths()
    }

    fn is_cancelled(&self) -> bool {
        interrupt::is_interrupted()
    }
}
