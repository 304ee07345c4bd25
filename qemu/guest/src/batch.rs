// SPDX-License-Identifier: GPL-2.0

//! Runs many checks, and reports in the form that `qemu/tests/batch.py` reads.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, process, thread};

use anyhow::{Context, Result};

use crate::system;

/// A check that shows no progress for this long has hung.
const PATIENCE: Duration = Duration::from_secs(240);

static PROGRESS: AtomicBool = AtomicBool::new(false);

pub fn progress() {
    PROGRESS.store(true, Relaxed);
}

pub fn run(plan: &str, check: fn(&[&str]) -> Result<String>) -> Result<()> {
    thread::spawn(|| loop {
        thread::sleep(PATIENCE);
        if !PROGRESS.swap(false, Relaxed) {
            eprintln!("no progress in {PATIENCE:?}");
            process::exit(1);
        }
    });
    for line in fs::read_to_string(plan)?.lines() {
        let (name, command) = line.split_once('\t').context("a line has no command")?;
        system::log(&format!("test: {name}"))?;
        let (verdict, text) = match check(&Vec::from_iter(command.split('\t'))) {
            Ok(remark) => ("passed", remark),
            Err(error) => ("failed", format!("{error:#}")),
        };
        println!("{name}\t{verdict}\t{}", text.replace('\n', "\\n"));
        progress();
    }
    Ok(())
}
