// SPDX-License-Identifier: GPL-2.0

//! Seeded damage and truncation, through the fuzzer's harness.

#[path = "fuzz/harness/mod.rs"]
mod harness;

use std::panic::{catch_unwind, resume_unwind};
use std::path::Path;
use std::process::Command;

use harness::answers::{assert_agree, verdict};
use harness::image::{ask, QUICK};
use harness::{mutate, Target, CONTROL_LEN};
use zrofs_image::format::Result;

/// The valid seeds of a target with their names, shortest first.
fn good_seeds(target: &str) -> Vec<(String, Vec<u8>)> {
    let made = Command::new("fakeroot")
        .env("FAKEROOTDONTTRYCHOWN", "1")
        .args(["python3", "tests/fuzz/seeds.py", target])
        .output()
        .expect("the tests run in the toolchain");
    let printed = |bytes| String::from_utf8(bytes).unwrap();
    assert!(made.status.success(), "{}", printed(made.stderr));
    let mut seeds = Vec::new();
    for entry in std::fs::read_dir(printed(made.stdout).trim()).unwrap() {
        let entry = entry.unwrap();
        let name = entry.file_name().into_string().unwrap();
        if name.starts_with("good") {
            seeds.push((name, std::fs::read(entry.path()).unwrap()));
        }
    }
    assert!(!seeds.is_empty());
    seeds.sort_by_key(|(name, bytes)| (bytes.len(), name.clone()));
    seeds
}

/// Runs an input, and keeps it for the fuzzer if it fails.
fn run(name: &str, input: &[u8]) -> Result {
    catch_unwind(|| Target::named(name).run(input)).unwrap_or_else(|panic| {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        std::fs::write(&path, input).unwrap();
        eprintln!("to repeat it: tests/fuzz/run {name} {}", path.display());
        resume_unwind(panic)
    })
}

fn check(name: &'static str, rounds: usize) {
    let target = Target::named(name);
    let seeds = good_seeds(name);
    let mut intact = 0;
    for (seed, input) in &seeds {
        assert_eq!(run(name, input), Ok(()), "{seed}");
        let mut repaired = input.clone();
        for at in (0..input.len()).step_by(input.len().div_ceil(40)) {
            target.repair(&mut repaired, at);
        }
        intact += usize::from(run(name, &repaired).is_ok());
    }
    // Repair spoils only the e2compr clusters whose blocks are not adjacent.
    assert!(intact == seeds.len() || (name == "e2compr" && intact > seeds.len() * 3 / 4));

    let mut rng = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for (_, seed) in seeds.iter().cycle().take(rounds) {
        let mut input = seed.clone();
        for _ in 0..rng.u8(1..=6) {
            let at = mutate::damage(target, &mut input, &mut rng);
            target.repair(&mut input, at);
        }
        accepted += usize::from(run(name, &input).is_ok());
    }
    assert!(0 < accepted && accepted < rounds, "{accepted} accepted");

    match target {
        Target::Format(_) => truncate_image(name, &seeds[0].1),
        Target::Scan => {
            for (seed_name, seed) in &seeds {
                let mut quick = seed.clone();
                quick[1] |= QUICK;
                assert_eq!(run(name, &quick), Ok(()), "a quick scan of {seed_name}");
                let lens = (0..seed.len()).step_by(seed.len() / 20 + 1);
                lens.for_each(|len| _ = run(name, &seed[..len]));
            }
        }
        Target::Decoder(_) | Target::Profile => {
            for (_, seed) in seeds.iter().filter(|(_, seed)| seed.len() < 500) {
                (0..seed.len()).for_each(|len| _ = run(name, &seed[..len]));
            }
        }
    }
}

/// However short an image is cut, each answer is an error or what the whole image gives.
fn truncate_image(format: &'static str, seed: &[u8]) {
    let (&control, image) = seed.split_first_chunk::<CONTROL_LEN>().unwrap();
    let whole = ask(format, control, image, None);
    // No ext2 volume is small, so past 16 KiB only the ends of sectors are tried.
    for len in (0..image.len()).filter(|len| *len < 16 << 10 || (len + 1) % 512 <= 2) {
        let answers = ask(format, control, &image[..len], None);
        assert_agree(&whole, &answers);
        let failed = verdict(&answers).is_err();
        assert!(failed || answers == whole, "{len} bytes hide the loss");
    }
}

macro_rules! targets {
    ($($(#[$condition:meta])? $name:ident: $rounds:literal,)*) => {$(
        #[test]
        $(#[$condition])?
        fn $name() {
            check(stringify!($name), $rounds);
        }
    )*};
}

targets! {
    #[cfg(feature = "squashfs")] squashfs: 1000,
    #[cfg(feature = "erofs")] erofs: 1000,
    #[cfg(feature = "cramfs")] cramfs: 1000,
    #[cfg(feature = "e2compr")] e2compr: 1000,
    #[cfg(feature = "lofi")] lofi: 1000,
    #[cfg(feature = "simg")] simg: 1000,
    #[cfg(feature = "cloop")] cloop: 1000,
    scan: 1000,
    stream: 500,
    zip: 500,
    tar: 500,
    fit: 500,
    android: 500,
    nand: 500,
    avm: 500,
    unread: 500,
    profile: 3000,
    inflate: 10_000,
    lzma: 3000,
    xz: 5000,
    #[cfg(feature = "e2compr")] lzv1: 3000,
    #[cfg(feature = "e2compr")] lzrw3a: 3000,
    #[cfg(feature = "e2compr")] bzip2: 3000,
}

#[test]
fn adler32_follows_its_definition() {
    let mut rng = fastrand::Rng::with_seed(1);
    for len in (0..300).chain([5552, (1 << 20) + 1, 17 << 20]) {
        let noise = (0..len).map(|_| rng.u8(..)).collect();
        for (state, bytes) in [(rng.u32(..), noise), (0xfff0_fff0, vec![0xff; len])] {
            let (mut low, mut high) = (state & 0xffff, state >> 16);
            for &byte in &bytes {
                low = (low + u32::from(byte)) % 65521;
                high = (high + low) % 65521;
            }
            assert_eq!(
                zrofs_image::codec::adler32(state, &bytes),
                (high << 16) | low
            );
        }
    }
}
