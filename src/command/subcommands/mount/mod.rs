// SPDX-License-Identifier: GPL-2.0

//! `zrofs mount`: with the module where that can be used, and otherwise through FUSE.
//!
//! | Module | Job |
//! |---|---|
//! | `options` | sorts the options of `-o` |
//! | `module` | mounting with the module |
//! | `superblock` | the kernel's mount API |
//! | `copy` | a file for the module, where the image is in none as it is |
//! | `source_name` | has the table of mounts name the user's file |
//! | `fuse` | mounting and serving through FUSE |

mod copy;
mod fuse;
mod module;
mod options;
mod source_name;
mod superblock;

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{ensure, Context, Result};
use zrofs_image::image::Disks;
use zrofs_image::source::Device;
use zrofs_image::{ImageReader, OpenOptions};

use crate::arguments::ImageArgs;
use crate::output::shown;
use crate::status;
pub use fuse::Manner;
use options::Options;
use superblock::Unable;

#[derive(clap::Args)]
#[command(mut_arg("image", |arg| arg.value_name("FILE").index(1)))]
pub struct Args {
    #[command(flatten)]
    image: ImageArgs,
    /// Where to mount it; or /dev/fd/N, for a descriptor of /dev/fuse that is mounted already
    #[arg(value_name = "DIR", index = 2)]
    target: PathBuf,
    /// Mount options, such as nosuid,nodev,uid=1000
    #[arg(short, long, value_name = "LIST", value_delimiter = ',')]
    options: Vec<String>,
    /// Use FUSE, even where the module could be used
    #[arg(long)]
    fuse: bool,
    /// Use the module, or fail
    #[arg(long, conflicts_with_all = ["fuse", "foreground"])]
    kernel: bool,
    /// Use FUSE, and stay in the foreground until it is unmounted
    #[arg(short, long)]
    foreground: bool,
}

pub fn run(args: &Args) -> Result<()> {
    run_as(args, Manner::Module, || ())
}

/// `ready` is called if FUSE is used, in its server, once the mount can be used.
pub fn run_as(args: &Args, manner: Manner, ready: impl FnOnce()) -> Result<()> {
    let (mut choice, target) = (args.image.clone(), &args.target);
    let options = Options::sort(&args.options, &mut choice)?;
    let handed = fuse::handed_device(target).filter(|_| !args.kernel);
    if handed.is_none() {
        require_directory(target).with_context(|| shown(target))?;
    }
    let (image, file) = open(&mut choice)?;
    let mut why_fuse = None;
    if !(args.fuse || args.foreground || handed.is_some()) {
        match module::run(&choice, &options, (&image, file), target) {
            Err(error) if error.is::<Unable>() => why_fuse = Some(Unable::into_cause(error)),
            outcome => return outcome,
        }
    }
    if let Some(cause) = why_fuse.take_if(|_| args.kernel) {
        return Err(cause.context(shown(&choice.image)));
    }
    let why_fuse = why_fuse.map(|cause| status::message(&cause));
    let request = fuse::Request {
        choice: &choice,
        options: &options,
        target,
        handed,
        manner,
        is_foreground: args.foreground,
    };
    if let Some(why) = &why_fuse {
        choice.terminal().say(format!("using FUSE: {why}"));
    }
    fuse::run(request, image, ready).with_context(|| shown(&choice.image))
}

fn require_directory(path: &Path) -> io::Result<()> {
    match fs::metadata(path)?.is_dir() {
        true => Ok(()),
        false => Err(io::ErrorKind::NotADirectory.into()),
    }
}

/// The image, and the whole file that it is in.
fn open(choice: &mut ImageArgs) -> Result<(ImageReader, Device)> {
    // A server leaves the current directory.
    choice.objects = choice
        .objects
        .as_ref()
        .map(std::path::absolute)
        .transpose()?;
    let (image, file) = choice.with_file(Disks::Enter, |options, file| {
        let options = OpenOptions {
            prefer_liblzma: true,
            ..options
        };
        Ok((options.open_device(file.clone())?, file))
    })?;
    ensure!(
        !image.inodes().is_composefs() || choice.objects.is_some() || choice.unverified,
        "{}: the content of its files is in a composefs object store: give that with --objects, \
         or mount only the metadata with --unverified",
        shown(&choice.image)
    );
    Ok((image, file))
}
