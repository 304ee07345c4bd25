// SPDX-License-Identifier: GPL-2.0

//! The libFuzzer program. `ZROFS_FUZZ_TARGET` names the target, so that one build serves them all.

#![no_main]

mod harness;

use std::sync::LazyLock;

use fastrand::Rng;
use harness::image::QUICK;
use harness::{mutate, Target};
use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate, Corpus};
use memchr::memmem;
use zrofs_image::format::Result;

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("ZROFS_FUZZ_TARGET").expect("ZROFS_FUZZ_TARGET is set");
    Target::named(&name)
});

/// Whether a scan's input has a SquashFS that it failed to find. Refusing a damaged one takes a
/// thousand trial decodings, whose coverage would fill the corpus with slow inputs. The `squashfs`
/// target explores those, and each wrapper also has a seed with another filesystem in it.
fn has_lost_squashfs(input: &[u8], outcome: Result) -> bool {
    matches!(*TARGET, Target::Scan) && outcome.is_err() && memmem::find(input, b"hsq").is_some()
}

fuzz_target!(|input: &[u8]| -> Corpus {
    match has_lost_squashfs(input, TARGET.run(input)) {
        true => Corpus::Reject,
        false => Corpus::Keep,
    }
});

/// Most changes to an image get a quick look at a new part of it; a few get the whole reading.
fn choose_reading(input: &mut [u8], rng: &mut Rng) {
    if let [chunk_size, flags, _, seed, ..] = input {
        *chunk_size = match rng.u8(..16) {
            0 => rng.u8(..) >> rng.u8(..8),
            _ => 0,
        };
        *flags = match rng.u16(..256) {
            0 => *flags & !QUICK,
            _ => *flags | QUICK,
        };
        if rng.bool() {
            *seed = rng.u8(..);
        }
    }
}

fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    let mut rng = Rng::with_seed(seed.into());
    let mut size = size.min(max_size);
    let changed = match (*TARGET, rng.u8(..100)) {
        (Target::Decoder(_) | Target::Profile, 0..70) | (_, 0) => {
            size = fuzzer_mutate(data, size, max_size);
            0
        }
        // An image is full of offsets, so libFuzzer's insertions are kept within a few bytes.
        (Target::Format(_), 0..40) if size > 0 => {
            let start = TARGET.place(&data[..size], &mut rng);
            let len = (size - start).min(rng.usize(2..24));
            fuzzer_mutate(&mut data[start..][..len], len, len);
            start
        }
        _ => mutate::damage(*TARGET, &mut data[..size], &mut rng),
    };
    if rng.u8(..20) != 0 {
        TARGET.repair(&mut data[..size], changed);
    }
    if let Target::Format(_) | Target::Scan = *TARGET {
        choose_reading(&mut data[..size], &mut rng);
    }
    size
});
