// SPDX-License-Identifier: GPL-2.0

//! `zrofs stat`.

use std::collections::HashMap;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{ensure, Result};
use serde_json::{json, Value};

use crate::mounts::Mount;
use crate::output::{columns, set_bytes, shown, Output};

const MIB: f64 = (1 << 20) as f64;

/// Each counter's file, its heading, and what it is divided by.
const COUNTERS: [(&str, &str, f64); 10] = [
    ("requests", "requests", 1.0),
    ("wait_nanoseconds", "wait/ms", 1e6),
    ("bytes_fetched", "fetched/MiB", MIB),
    ("bytes_ahead", "ahead", MIB),
    ("bytes_ahead_used", "used", MIB),
    ("bytes_ahead_wasted", "wasted", MIB),
    ("bytes_decoded", "decoded/MiB", MIB),
    ("decode_nanoseconds", "decode/ms", 1e6),
    ("cache_hits", "hits", 1.0),
    ("errors", "errors", 1.0),
];

type Counts = [i64; COUNTERS.len()];

#[derive(clap::Args)]
pub struct Args {
    /// Where an image is mounted; without it, every mount
    #[arg(value_name = "DIR")]
    target: Option<PathBuf>,
    /// After the totals, show what each further second adds
    #[arg(short, long)]
    watch: bool,
    /// Print JSON, in bytes and nanoseconds
    #[arg(long)]
    json: bool,
}

/// What a mount's counters have grown by.
struct Reading {
    mount: Mount,
    counts: Counts,
    width: u64,
}

fn read(mount: &Mount) -> Result<(Counts, u64)> {
    let mut counts = Counts::default();
    for (count, (name, ..)) in counts.iter_mut().zip(COUNTERS) {
        *count = mount.line(name)?.parse()?;
    }
    Ok((counts, mount.line("fetch_around")?.parse()?))
}

/// Whether a read has met a mount that comes or goes. Its files appear one by one, after its folder.
fn is_in_passing(error: &anyhow::Error) -> bool {
    let errno = error.downcast_ref().and_then(io::Error::raw_os_error);
    matches!(errno, Some(libc::ENOENT | libc::ENODEV))
}

pub fn run(args: &Args) -> Result<()> {
    let chosen = args.target.as_deref().map(Mount::at).transpose()?;
    let mut before: HashMap<String, Counts> = HashMap::new();
    loop {
        let (mut readings, mut totals) = (Vec::new(), HashMap::new());
        let is_chosen = |it: &Mount| {
            chosen
                .as_ref()
                .is_none_or(|chosen| chosen.device == it.device)
        };
        for mount in Mount::all()?.into_iter().filter(is_chosen) {
            let (total, width) = match read(&mount) {
                Err(_) if !mount.exists() => continue,
                Err(error) if chosen.is_none() && is_in_passing(&error) => continue,
                result => result?,
            };
            // A new mount may have taken an old one's number.
            let old = before
                .remove(&mount.device)
                .filter(|old| old[0] <= total[0]);
            let counts = std::array::from_fn(|it| total[it] - old.map_or(0, |old| old[it]));
            totals.insert(mount.device.clone(), total);
            readings.push(Reading {
                mount,
                counts,
                width,
            });
        }
        ensure!(
            chosen.is_none() || !readings.is_empty(),
            "the image has been unmounted"
        );
        print(&readings, args.json)?;
        if !args.watch {
            return Ok(());
        }
        before = totals;
        thread::sleep(Duration::from_secs(1));
    }
}

fn print(readings: &[Reading], json: bool) -> Result<()> {
    let mut output = Output::new();
    if json {
        output.json(&readings.iter().map(to_json).collect())?;
    } else {
        let headings = COUNTERS.iter().map(|counter| counter.1);
        let headings = ["device"]
            .into_iter()
            .chain(headings)
            .chain(["around/KiB", "mounted on"]);
        let mut rows = vec![Vec::from_iter(headings.map(String::from))];
        rows.extend(readings.iter().map(to_row));
        let lines = columns(&rows, 1..COUNTERS.len() + 2);
        lines.iter().try_for_each(|line| output.line(line))?;
    }
    Ok(output.finish()?)
}

fn to_row(reading: &Reading) -> Vec<String> {
    let figures = reading
        .counts
        .iter()
        .zip(COUNTERS)
        .map(|(&count, (.., unit))| {
            format!("{:.*}", usize::from(unit == MIB), count as f64 / unit)
        });
    let target = reading.mount.target().map_or("-".into(), |it| shown(&it));
    let rest = [(reading.width >> 10).to_string(), target];
    [reading.mount.device.clone()]
        .into_iter()
        .chain(figures)
        .chain(rest)
        .collect()
}

fn to_json(reading: &Reading) -> Value {
    let mut object =
        json!({"device": reading.mount.device, "fetch_around": reading.width, "target": null});
    for (count, (name, ..)) in reading.counts.iter().zip(COUNTERS) {
        object[name] = json!(count);
    }
    if let Some(target) = reading.mount.target() {
        set_bytes(&mut object, "target", target.as_os_str().as_bytes());
    }
    object
}
