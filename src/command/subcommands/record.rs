// SPDX-License-Identifier: GPL-2.0

//! `zrofs record`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{ensure, Context, Result};
use indicatif::HumanBytes;
use rustix::process::{kill_process, Pid, Signal};
use zrofs_image::plan::profile::Profile;
use zrofs_image::Escaped;

use crate::mounts::Mount;
use crate::output::shown;
use crate::{interrupt, profiles};

const DROP_CACHES: &str = "/proc/sys/vm/drop_caches";

#[derive(clap::Args)]
pub struct Args {
    /// Where the image is mounted
    #[arg(value_name = "DIR")]
    target: PathBuf,
    /// Record only that long, and then leave the program running
    #[arg(short, long, value_name = "N")]
    seconds: Option<u64>,
    /// Write the profile to this file, and do not put it to use
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// What starts the program. Recording ends with it, or at Ctrl-C
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// Gives the command's status, unless the time is up or a signal comes first.
fn wait(child: &mut Child, limit: Option<Duration>) -> Result<Option<ExitStatus>> {
    let start = Instant::now();
    loop {
        let status = child.try_wait()?;
        if interrupt::is_interrupted() {
            if status.is_none() {
                kill_process(Pid::from_child(child), Signal::TERM)?;
            }
            return Ok(None);
        }
        if status.is_some() || limit.is_some_and(|limit| start.elapsed() >= limit) {
            return Ok(status);
        }
        thread::sleep(Duration::from_millis(10));
    }
}

fn start_cold(args: &Args) -> Result<()> {
    // Only what is read gets recorded. An inode goes only after its pages and its name have.
    for _ in 0..2 {
        fs::write(DROP_CACHES, "3").context(DROP_CACHES)?;
    }
    let name = shown(Path::new(&args.command[0]));
    let child = Command::new(&args.command[0])
        .args(&args.command[1..])
        .spawn();
    let status = wait(
        &mut child.context(name.clone())?,
        args.seconds.map(Duration::from_secs),
    )?;
    if let Some(status) = status {
        ensure!(
            status.success(),
            "{name} failed ({status}), so nothing is saved"
        );
    }
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    let mount = Mount::at(&args.target)?;
    interrupt::defer();
    mount.write("record", b"1")?;
    let started = start_cold(args);
    started.and(mount.write("record", b"0"))?;

    let bytes = mount.read("profile")?;
    let profile = Profile::parse(&bytes[..])?;
    let program = profile.program().with_context(|| {
        format!(
            "{}: the command opened no file there, so nothing is saved",
            shown(&args.target)
        )
    })?;
    let identity = profile.identity().to_string();
    let path = args
        .output
        .clone()
        .unwrap_or_else(|| profiles::folder().join(&identity));
    if args.output.is_none() {
        profiles::make_folder()?;
    }
    profiles::write(&path, &bytes)?;
    if args.output.is_none() {
        profiles::mounts_of(&identity)?
            .iter()
            .try_for_each(profiles::load)?;
    }
    let files: HashSet<_> = profile.pieces().map(|(path, _)| path).collect();
    eprintln!(
        "zrofs: saved {}: {} uses {} files, and {} of the image",
        shown(&path),
        Escaped(program),
        files.len(),
        HumanBytes(profile.stored().map(|(_, len)| len).sum()),
    );
    Ok(())
}
