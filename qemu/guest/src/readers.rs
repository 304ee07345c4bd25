// SPDX-License-Identifier: GPL-2.0

//! Random reads of known bytes.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::fs::Advice;
use rustix::param::page_size;

use crate::random::Random;
use crate::system::{self, Mapping};

const THREADS: u64 = 4;
const READS: usize = 16;

/// What a part of a file holds.
pub struct Sample {
    pub path: PathBuf,
    pub offset: u64,
    /// Never empty.
    pub bytes: Arc<[u8]>,
    /// Whether the file ends with it.
    pub is_last: bool,
}

pub fn compare(offset: u64, found: &[u8], wanted: &[u8]) -> Result<()> {
    if found != wanted {
        let same = found.iter().zip(wanted).take_while(|(a, b)| a == b).count();
        bail!("wrong byte at offset {}", offset + same as u64);
    }
    Ok(())
}

impl Sample {
    /// Also checks that what follows the file in its last page is zero.
    pub fn check_mapped(&self, file: &File, range: Range<usize>) -> Result<()> {
        let offset = self.offset + range.start as u64;
        let skip = offset as usize % page_size();
        let mapping =
            Mapping::shared(file, offset - skip as u64, skip + range.len()).context("mmap")?;
        let (found, rest) = mapping.bytes()[skip..].split_at(range.len());
        if self.is_last && range.end == self.bytes.len() {
            ensure!(
                rest.iter().all(|&byte| byte == 0),
                "the last page does not end in zeros"
            );
        }
        compare(offset, found, &self.bytes[range]).context("under mmap")
    }

    fn check_somewhere(&self, root: &Path, random: &mut Random) -> Result<()> {
        let file = File::open(root.join(&self.path)).context("open")?;
        let start = random.below(self.bytes.len());
        let range = start..self.bytes.len().min(start + random.length(18));
        match random.below(12) {
            0 => system::advise(&file, Advice::DontNeed),
            1 | 2 => system::advise(&file, Advice::Random),
            _ => {}
        }
        if random.below(3) == 0 {
            return self.check_mapped(&file, range);
        }
        let (mut found, offset) = (vec![0; range.len()], self.offset + start as u64);
        file.read_exact_at(&mut found, offset).context("pread")?;
        compare(offset, &found, &self.bytes[range])
    }
}

/// The largest of a few, since large files are where readers meet.
pub fn choose<'a>(samples: &'a [Sample], random: &mut Random) -> &'a Sample {
    let mut chosen = random.pick(samples);
    for _ in 1..random.length(6) {
        let other = random.pick(samples);
        if other.bytes.len() > chosen.bytes.len() {
            chosen = other;
        }
    }
    chosen
}

pub fn read_one(root: &Path, samples: &[Sample], random: &mut Random) -> Result<()> {
    let sample = choose(samples, random);
    let checked = sample.check_somewhere(root, random);
    checked.with_context(|| format!("a random read of {:?}", sample.path))
}

pub fn join<T>(thread: thread::ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread panicked"))?
}

pub fn together(root: &Path, samples: &[Sample]) -> Result<()> {
    if samples.is_empty() {
        return Ok(());
    }
    let read = |seed| {
        let mut random = Random(seed);
        (0..READS).try_for_each(|_| read_one(root, samples, &mut random))
    };
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..THREADS).map(|seed| scope.spawn(move || read(seed))));
        threads.into_iter().try_for_each(join)
    })
}
