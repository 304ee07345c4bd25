// SPDX-License-Identifier: GPL-2.0

//! The benchmark's hands in the guest. It serves requests on standard input and output.
//!
//! A request is a line holding a byte count, then that many bytes of tab-separated words. A reply
//! is a line holding `ok` or `error` and a byte count, then that many bytes.
//!
//! `load` has the steps of a load, and runs them.

mod load;

use std::ffi::CString;
use std::io::{self, BufRead, Error, Read, Result, Write};
use std::process::Command;
use std::time::Instant;
use std::{env, fs, str::FromStr};

use rustix::mount::{mount, unmount, MountFlags, UnmountFlags};

use crate::system::{self, Mapping};
use load::Load;

fn number<T: FromStr>(word: &str) -> Result<T> {
    word.parse()
        .map_err(|_| Error::other(format!("not a number: {word}")))
}

fn shell(script: &str) -> Result<String> {
    let output = Command::new("sh").args(["-ec", script]).output()?;
    if !output.status.success() {
        return Err(Error::other(String::from_utf8_lossy(&output.stderr)));
    }
    String::from_utf8(output.stdout).map_err(Error::other)
}

/// Runs `work` from within `directory`, which can be unmounted afterwards.
fn within<T>(directory: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    env::set_current_dir(directory)?;
    let result = work();
    env::set_current_dir("/")?;
    result
}

/// The seconds that `work` took and the seconds that all CPUs idled meanwhile, and its result.
fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(String, T)> {
    let idle = system::idle_seconds()?;
    let start = Instant::now();
    let result = work()?;
    let seconds = start.elapsed().as_secs_f64();
    let idle = system::idle_seconds()? - idle;
    Ok((format!("{seconds} {idle}"), result))
}

#[derive(Default)]
struct Agent {
    load: Load,
    ballast: Option<Mapping>,
}

impl Agent {
    fn serve(&mut self, words: &[&str]) -> Result<String> {
        match *words {
            ["shell", script] => return shell(script),
            ["read", path] => return fs::read_to_string(path),
            ["write", path, text] => fs::write(path, text)?,
            ["mount", kind, source, target, options] => {
                let (mut flags, options) = (MountFlags::RDONLY, CString::new(options)?);
                flags.set(MountFlags::RDONLY, kind != "tmpfs");
                return Ok(timed(|| Ok(mount(source, target, kind, flags, &*options)?))?.0);
            }
            ["unmount", target] => unmount(target, UnmountFlags::empty())?,
            ["direct-loop", device] => system::make_loop_direct(device)?,
            ["pin", bytes] => self.ballast = Some(Mapping::pinned(number(bytes)?)?),
            ["unpin"] => self.ballast = None,
            ["load", ref threads @ ..] => self.load = Load::parse(threads)?,
            ["load-from", path] => {
                let text = fs::read_to_string(path)?;
                self.load = Load::parse(&text.split('\t').collect::<Vec<_>>())?;
            }
            ["run", root] => {
                let (times, tally) = within(root, || timed(|| self.load.run(false)))?;
                return Ok(format!("{times} {} {}", tally.operations, tally.bytes));
            }
            ["digest", root] => {
                let tally = within(root, || self.load.run(true))?;
                return Ok(format!(
                    "{} {} {}",
                    tally.operations, tally.bytes, tally.digest
                ));
            }
            _ => return Err(Error::other("unknown request")),
        }
        Ok(String::new())
    }
}

pub fn serve_requests() -> Result<()> {
    let mut agent = Agent::default();
    let (mut input, mut output) = (io::stdin().lock(), io::stdout().lock());
    loop {
        let mut header = String::new();
        if input.read_line(&mut header)? == 0 {
            return Ok(());
        }
        let mut request = String::new();
        let length = number(header.trim())?;
        input.by_ref().take(length).read_to_string(&mut request)?;
        let (status, body) = match agent.serve(&request.split('\t').collect::<Vec<_>>()) {
            Ok(body) => ("ok", body),
            Err(error) => ("error", error.to_string()),
        };
        output.write_all(format!("{status} {}\n{body}", body.len()).as_bytes())?;
        output.flush()?;
    }
}
