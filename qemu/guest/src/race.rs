// SPDX-License-Identifier: GPL-2.0

//! Verifies reads while caches are dropped, readers are killed, and mounts and the module go.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use rustix::fs::Advice;
use rustix::io::Errno;

use crate::random::Random;
use crate::readers::{self, join, Sample};
use crate::system::{self, Mount};
use crate::{batch, listing, verify};

/// At the end of a round all mounts go, so that the module can.
const ROUND: Duration = Duration::from_secs(3);
const MOUNTERS: usize = 3;

/// An image to mount, and what it must give.
struct Subject<'a> {
    description: &'a str,
    samples: Vec<Sample>,
}

#[derive(Debug, Default)]
struct Tally {
    reads: AtomicU64,
    kills: AtomicU64,
    mounts: AtomicU64,
    drops: AtomicU64,
    unloads: AtomicU64,
}

fn nap(random: &mut Random, bits: usize) {
    thread::sleep(Duration::from_micros(random.length(bits) as u64));
}

/// One mount's life. It is detached while a file is open and being read ahead.
fn use_mount(mount: Mount, samples: &[Sample], random: &mut Random, tally: &Tally) -> Result<()> {
    let read = |seed| {
        let mut random = Random(seed);
        for _ in 0..random.length(5) {
            readers::read_one(&mount.0, samples, &mut random)?;
            tally.reads.fetch_add(1, Relaxed);
        }
        Ok(())
    };
    let file = File::open(mount.0.join(&readers::choose(samples, random).path))?;
    thread::scope(|scope| {
        let threads = [random.word(), random.word()].map(|seed| scope.spawn(move || read(seed)));
        system::kill_a_reader(&file, || nap(random, 17))?;
        tally.kills.fetch_add(1, Relaxed);
        threads.into_iter().try_for_each(join)
    })?;
    drop(mount);
    system::advise(&file, Advice::DontNeed);
    system::advise(&file, Advice::WillNeed);
    Ok(())
}

fn mount_until(end: Instant, images: &[Subject], mut random: Random, tally: &Tally) -> Result<()> {
    // On a busy host, loading the module can take a whole round.
    let (reads, patience) = (tally.reads.load(Relaxed), end + Duration::from_secs(60));
    let has_read = || tally.reads.load(Relaxed) != reads;
    while Instant::now() < if has_read() { end } else { patience } {
        let image = random.pick(images);
        match Mount::new(image.description) {
            Ok(mount) => {
                tally.mounts.fetch_add(1, Relaxed);
                let used = use_mount(mount, &image.samples, &mut random, tally);
                used.with_context(|| image.description.to_owned())?;
            }
            Err(refusal) if refusal.is(Errno::NODEV) => nap(&mut random, 14),
            Err(refusal) => return Err(refusal.into()),
        }
    }
    Ok(())
}

/// Whether the module was free to be unloaded.
fn reload(tally: &Tally) -> Result<bool> {
    match system::unload_module() {
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
        unloaded => unloaded.context("rmmod")?,
    }
    tally.unloads.fetch_add(1, Relaxed);
    system::load_module().context("insmod")?;
    Ok(true)
}

fn round(images: &[Subject], random: &mut Random, tally: &Tally) -> Result<()> {
    let end = Instant::now() + ROUND;
    thread::scope(|scope| {
        let mounters = [(); MOUNTERS].map(|()| {
            let random = Random(random.word());
            scope.spawn(move || mount_until(end, images, random, tally))
        });
        while !mounters.iter().all(|thread| thread.is_finished()) {
            reload(tally)?;
            let knobs = [
                ("drop_caches", "1"),
                ("drop_caches", "3"),
                ("compact_memory", "1"),
            ];
            let (knob, value) = random.pick(&knobs);
            fs::write(format!("/proc/sys/vm/{knob}"), value)?;
            tally.drops.fetch_add(1, Relaxed);
            nap(random, 19);
        }
        mounters.into_iter().try_for_each(join)
    })?;
    // A worker may hold the last reference to a mount for a moment.
    let patience = Instant::now() + Duration::from_secs(30);
    while !reload(tally)? {
        ensure!(
            Instant::now() < patience,
            "the module stays in use with nothing mounted"
        );
        nap(random, 14);
    }
    Ok(())
}

pub fn run(seconds: u64, words: &[&str]) -> Result<String> {
    let mut images = Vec::new();
    for pair in words.chunks_exact(2) {
        let description = pair[0];
        let samples = verify::files(&Mount::new(description)?.0, &listing::read(pair[1])?)?;
        images.push(Subject {
            description,
            samples,
        });
    }
    // 4 stops the kernel from logging each drop.
    fs::write("/proc/sys/vm/drop_caches", "4")?;
    let (mut random, tally) = (Random(seconds), Tally::default());
    let end = Instant::now() + Duration::from_secs(seconds);
    while Instant::now() < end {
        round(&images, &mut random, &tally)?;
        batch::progress();
    }
    ensure!(tally.reads.load(Relaxed) > 0, "nothing was read: {tally:?}");
    Ok(format!("{tally:?}"))
}
