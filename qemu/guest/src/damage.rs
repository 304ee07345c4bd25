// SPDX-License-Identifier: GPL-2.0

//! Makes damaged images from good ones, and surveys them. A seed decides all about its image.

use std::path::Path;
use std::{env, fs};

use anyhow::{ensure, Context, Result};
use rustix::io::Errno;

use crate::random::Random;
use crate::survey::{dirty_free_pages, Survey};
use crate::system::{Loop, Mount};

/// The last damaged image stays in the temporary directory, to be looked at.
const DAMAGED: &str = "damaged";
const GRAIN: usize = 16;

struct Original {
    bytes: Vec<u8>,
    /// Where there is anything but padding.
    used: Vec<usize>,
    /// Where zeros and other bytes mix, as they do in tables and not in text or compressed data.
    structured: Vec<usize>,
}

impl Original {
    fn read(path: &str) -> Result<Self> {
        let mut bytes = fs::read(path).with_context(|| path.to_owned())?;
        // EROFS's optional checksum would turn away all damage to the first block.
        if bytes.get(1024..1028) == Some(&[0xe2, 0xe1, 0xf5, 0xe0]) {
            bytes[1032] &= !1;
        }
        let (mut used, mut structured) = (Vec::new(), Vec::new());
        for (number, grain) in bytes.chunks_exact(GRAIN).enumerate() {
            if grain != [0; GRAIN] && grain != [0xff; GRAIN] {
                used.push(number * GRAIN);
                if grain.iter().filter(|&&byte| byte == 0).count() > 2 {
                    structured.push(number * GRAIN);
                }
            }
        }
        ensure!(!structured.is_empty(), "{path} is not an image");
        Ok(Self {
            bytes,
            used,
            structured,
        })
    }

    fn place(&self, random: &mut Random) -> usize {
        let places = *random.pick(&[&self.used, &self.structured, &self.structured]);
        random.pick(places) + random.below(GRAIN)
    }

    fn damaged(&self, random: &mut Random) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        for _ in 0..random.length(3) {
            let width = *random.pick(&[1, 2, 4, 8]);
            let at = self.place(random) / width * width;
            let mut old = [0; 8];
            old[..width].copy_from_slice(&bytes[at..at + width]);
            let (old, ones) = (u64::from_le_bytes(old), u64::MAX >> (64 - 8 * width));
            let new = match random.below(8) {
                0 | 1 => old ^ (1 << random.below(8 * width)),
                2 => old.wrapping_add(random.length(6) as u64),
                3 => old.wrapping_sub(random.length(6) as u64),
                4 => *random.pick(&[0, 1, ones, ones - 1, ones / 2, ones / 2 + 1]),
                5 => random.word(),
                6 => random.below(bytes.len()) as u64,
                // One structure over another makes cycles and overlaps.
                _ => {
                    let from = self.place(random) / width * width;
                    let len = random.length(6).min(bytes.len() - at.max(from));
                    bytes.copy_within(from..from + len, at);
                    continue;
                }
            };
            bytes[at..at + width].copy_from_slice(&new.to_le_bytes()[..width]);
        }
        if random.below(16) == 0 {
            bytes.truncate(self.place(random));
        }
        bytes
    }
}

/// How many calls failed, or `None` if the mount did.
fn survey(kind: &str, bytes: &[u8], on_device: bool) -> Result<Option<usize>> {
    let path = env::temp_dir().join(DAMAGED);
    // A new file, as a loop device may not have let go of the last one.
    let _ = fs::remove_file(&path);
    fs::write(&path, bytes)?;
    let device = on_device.then(|| Loop::new(&path)).transpose()?;
    let source = device.as_ref().map_or(&*path, |it| Path::new(&it.path));
    dirty_free_pages()?;
    let mount = match Mount::new(&format!("{kind},source={}", source.display())) {
        Ok(mount) => mount,
        Err(refusal) => {
            ensure!(
                refusal.is(Errno::INVAL) && !refusal.log.is_empty(),
                "not EINVAL with a cause: {refusal}"
            );
            return Ok(None);
        }
    };
    let errors = Survey::of(&mount.0, 200, 256 << 10)?.errors.len();
    mount.unmount().context("umount")?;
    Ok(Some(errors))
}

/// `kind` is `zrofs`, or `fuse`, which needs no loop device and so can run on the host.
pub fn run(kind: &str, first: u64, count: u64, paths: &[&str]) -> Result<String> {
    let originals: Vec<_> = paths
        .iter()
        .copied()
        .map(Original::read)
        .collect::<Result<_>>()?;
    let (mut refused, mut with_errors) = (0, 0);
    for seed in first..first + count {
        let mut random = Random(seed);
        let number = seed as usize % paths.len();
        let bytes = originals[number].damaged(&mut random);
        let errors = survey(kind, &bytes, random.below(3) == 0 && kind != "fuse");
        match errors.with_context(|| format!("seed {seed}, from {}", paths[number]))? {
            None => refused += 1,
            Some(0) => {}
            Some(_) => with_errors += 1,
        }
    }
    let tally = format!("{count} images: {refused} refused, {with_errors} mounted with errors");
    // Damage that is never met, or always at once, tests nothing.
    ensure!(
        count < 40 || (refused + with_errors > 0 && refused < count),
        tally
    );
    Ok(tally)
}
