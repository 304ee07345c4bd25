// SPDX-License-Identifier: GPL-2.0

//! The work in the guest that is too slow in a script on an emulated CPU: the checks of `qemu/tests`,
//! and the loads of `qemu/bench`.
//!
//! | Module | Job |
//! |---|---|
//! | `batch` | runs many checks in one process, and reports on each |
//! | `listing` | what a mount must show |
//! | `verify` | compares a mount with its listing |
//! | `readers` | random reads from several threads |
//! | `survey` | walks and reads a mount that may be damaged |
//! | `damage` | makes damaged images from good ones |
//! | `race` | reads while caches, readers, mounts and the module come and go |
//! | `bench` | the benchmark's agent, which mounts, reads and times on request |
//! | `system` | system calls |
//! | `random` | seeded numbers |

#![deny(unsafe_code)]

mod batch;
mod bench;
mod damage;
mod listing;
mod race;
mod random;
mod readers;
mod survey;
mod system;
mod verify;

use std::path::Path;

use anyhow::{bail, Result};

const USAGE: &str = "usage: zrofs-guest COMMAND, where MOUNT is TYPE,source=PATH[,OPTION]...
  batch PLAN                          run each line, NAME and a command, parted by tabs
  tree DIRECTORY LISTING              compare a directory with a listing
  image MOUNT LISTING [TYPE LISTING]  the same for a mount, and for the disk.img in it
  refuse MOUNT CAUSE LISTING          expect CAUSE to be named, and the listed files to read
  damage FIRST COUNT IMAGE...         survey the damaged images with these seeds
  damage-fuse FIRST COUNT IMAGE...    the same, through zrofs mount --fuse
  race SECONDS (MOUNT LISTING)...     verify reads amid everything that can race with them
  agent                               serve the benchmark's requests on standard input";

/// Gives a remark on a check that passed.
fn run(words: &[&str]) -> Result<String> {
    match *words {
        ["batch", plan] => batch::run(plan, run)?,
        ["tree", directory, listing] => verify::directory(Path::new(directory), listing)?,
        ["image", mount, listing] => verify::image(mount, listing, None)?,
        ["image", mount, listing, kind, inner] => {
            verify::image(mount, listing, Some((kind, inner)))?
        }
        ["refuse", mount, cause, listing] => survey::expect_refusal(mount, cause, listing)?,
        [verb @ ("damage" | "damage-fuse"), first, count, ref images @ ..]
            if !images.is_empty() =>
        {
            let kind = verb.strip_prefix("damage-").unwrap_or("zrofs");
            return damage::run(kind, first.parse()?, count.parse()?, images);
        }
        ["race", seconds, ref images @ ..] => return race::run(seconds.parse()?, images),
        ["agent"] => bench::serve_requests()?,
        _ => bail!(USAGE),
    }
    Ok(String::new())
}

fn main() -> Result<()> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    print!(
        "{}",
        run(&Vec::from_iter(words.iter().map(String::as_str)))?
    );
    Ok(())
}
