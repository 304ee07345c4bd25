// SPDX-License-Identifier: GPL-2.0

//! A load is a list of steps for each thread. `loads.py` decides what the steps are.

use std::fs::{self, File, Metadata};
use std::io::{Error, Read, Result};
use std::num::NonZeroU64;
use std::os::unix::{ffi::OsStrExt, fs::FileExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{hint, thread};

use rustix::fs::{fadvise, Advice};
use rustix::thread::{sched_setaffinity, CpuSet};

use super::{number, shell};
use crate::system::{self, Mapping};

/// The unit in which steps count, whatever the size of the guest's pages.
const PAGE: usize = 4096;

/// What `cat` and `cp` ask for at a time.
const READ_SIZE: usize = 128 << 10;

/// What a load saw. The digest does not depend on the order of the operations.
#[derive(Default)]
pub struct Tally {
    pub operations: u64,
    pub bytes: u64,
    pub digest: u64,
    hashing: bool,
}

impl Tally {
    fn add(&mut self, path: &Path, position: u64, data: &[u8]) {
        self.operations += 1;
        self.bytes += data.len() as u64;
        if self.hashing {
            let hash = hash(hash(position, path.as_os_str().as_bytes()), data);
            self.digest = self.digest.wrapping_add(hash);
        }
    }

    fn add_status(&mut self, path: &Path, status: &Metadata) {
        // Each format has its own idea of a directory's size.
        let size = if status.is_dir() { !0 } else { status.len() };
        self.add(path, size, &[]);
    }
}

/// A word-at-a-time hash: `std`'s SipHash would take longer than decoding LZ4 does.
fn hash(seed: u64, data: &[u8]) -> u64 {
    let mix =
        |state: u64, word: u64| (state.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let (mut state, mut rest) = (mix(seed, data.len() as u64), data);
    while let Some((word, tail)) = rest.split_first_chunk() {
        (state, rest) = (mix(state, u64::from_le_bytes(*word)), tail);
    }
    rest.iter().fold(state, |sum, &byte| mix(sum, byte.into()))
}

enum Action {
    /// Reads a file from start to end.
    Read,
    /// Reads these pages of a file, one call each.
    Pread(Vec<usize>),
    /// Maps a file and touches these pages.
    Fault(Vec<usize>),
    /// Looks up one name.
    Stat,
    /// Lists a tree and gets the status of all that is in it.
    Walk,
    /// Runs a script, which must succeed.
    Shell(String),
    /// Runs a program with these arguments, and the current directory as its root. It must succeed.
    Run(Vec<String>),
    /// Writes a file's bytes to this other file.
    Copy(PathBuf),
    /// Has the kernel start reading these offsets and lengths of a file.
    Advise(Vec<usize>),
    /// Keeps the thread, and what it starts, on these CPUs.
    Cpus(Vec<usize>),
}

struct Step {
    action: Action,
    path: PathBuf,
}

impl Step {
    /// Parses `ACTION PATH [ARGUMENT]...`, or `shell SCRIPT`.
    fn parse(line: &str) -> Result<Self> {
        if let Some(script) = line.strip_prefix("shell ") {
            let (action, path) = (Action::Shell(script.into()), ".".into());
            return Ok(Self { action, path });
        }
        let mut words = line.split(' ');
        let (name, path) = (words.next(), words.next().unwrap_or(".").into());
        let numbers = || words.clone().map(number).collect::<Result<_>>();
        let action = match name {
            Some("read") => Action::Read,
            Some("pread") => Action::Pread(numbers()?),
            Some("fault") => Action::Fault(numbers()?),
            Some("advise") => Action::Advise(numbers()?),
            Some("cpus") => Action::Cpus(numbers()?),
            Some("run") => Action::Run(words.map(String::from).collect()),
            Some("copy") => Action::Copy(words.collect()),
            Some("stat") => Action::Stat,
            Some("walk") => Action::Walk,
            _ => return Err(Error::other(format!("unknown step: {line}"))),
        };
        Ok(Self { action, path })
    }

    fn run(&self, buffer: &mut [u8], tally: &mut Tally) -> Result<()> {
        let path = &self.path;
        match &self.action {
            Action::Read => {
                let (mut file, mut position) = (File::open(path)?, 0);
                while let length @ 1.. = file.read(buffer)? {
                    tally.add(path, position, &buffer[..length]);
                    position += length as u64;
                }
            }
            Action::Pread(pages) => {
                let file = File::open(path)?;
                for page in pages {
                    let position = (page * PAGE) as u64;
                    file.read_exact_at(&mut buffer[..PAGE], position)?;
                    tally.add(path, position, &buffer[..PAGE]);
                }
            }
            Action::Fault(pages) => {
                let mapping = Mapping::private(&File::open(path)?)?;
                for &page in pages {
                    let bytes = &mapping.bytes()[page * PAGE..][..PAGE];
                    hint::black_box(bytes[0]);
                    tally.add(path, page as u64, bytes);
                }
            }
            Action::Stat => tally.add_status(path, &fs::symlink_metadata(path)?),
            Action::Walk => walk(path, tally)?,
            Action::Run(arguments) => run_inside(path, arguments)?,
            Action::Copy(target) => fs::write(target, fs::read(path)?)?,
            Action::Advise(numbers) => {
                let file = File::open(path)?;
                for range in numbers.chunks_exact(2) {
                    // The kernel takes no more than a device's readahead at a time.
                    for start in (range[0]..range[0] + range[1]).step_by(READ_SIZE) {
                        let len = READ_SIZE.min(range[0] + range[1] - start) as u64;
                        fadvise(&file, start as u64, NonZeroU64::new(len), Advice::WillNeed)?;
                    }
                }
            }
            Action::Cpus(numbers) => {
                let mut cpus = CpuSet::new();
                numbers.iter().for_each(|&cpu| cpus.set(cpu));
                sched_setaffinity(None, &cpus)?;
            }
            Action::Shell(script) => {
                shell(script)?;
                tally.add(path, 0, &[]);
            }
        }
        Ok(())
    }
}

fn run_inside(program: &Path, arguments: &[String]) -> Result<()> {
    // Changing the root after a fork would take a socket, which User-Mode Linux lacks here.
    let run = || {
        system::chroot_thread()?;
        Command::new(program)
            .args(arguments)
            .stdin(Stdio::piped())
            .output()
    };
    let output = thread::scope(|scope| scope.spawn(run).join()).expect("a thread panicked")?;
    match output.status.success() {
        true => Ok(()),
        false => Err(Error::other(String::from_utf8_lossy(&output.stderr))),
    }
}

fn walk(directory: &Path, tally: &mut Tally) -> Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let (path, status) = (entry.path(), entry.metadata()?);
        tally.add_status(&path, &status);
        if status.is_dir() {
            walk(&path, tally)?;
        }
    }
    Ok(())
}

fn run_steps(steps: &[Step], hashing: bool) -> Result<Tally> {
    let mut buffer = vec![0; READ_SIZE];
    let mut tally = Tally {
        hashing,
        ..Tally::default()
    };
    for step in steps {
        step.run(&mut buffer, &mut tally)
            .map_err(|error| Error::other(format!("{}: {error}", step.path.display())))?;
    }
    Ok(tally)
}

#[derive(Default)]
pub struct Load {
    threads: Vec<Vec<Step>>,
}

impl Load {
    /// Parses one text for each thread, with a step on each line.
    pub fn parse(threads: &[&str]) -> Result<Self> {
        let threads = threads
            .iter()
            .map(|text| text.lines().map(Step::parse).collect())
            .collect::<Result<_>>()?;
        Ok(Self { threads })
    }

    /// Runs the load in the current directory. Without `hashing` it only counts.
    pub fn run(&self, hashing: bool) -> Result<Tally> {
        let Some((own, others)) = self.threads.split_first() else {
            return Ok(Tally::default());
        };
        thread::scope(|scope| {
            let others: Vec<_> = others
                .iter()
                .map(|steps| scope.spawn(move || run_steps(steps, hashing)))
                .collect();
            let mut total = run_steps(own, hashing)?;
            for other in others {
                let tally = other.join().expect("a reader panicked")?;
                total.operations += tally.operations;
                total.bytes += tally.bytes;
                total.digest = total.digest.wrapping_add(tally.digest);
            }
            Ok(total)
        })
    }
}
