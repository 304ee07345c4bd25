// SPDX-License-Identifier: GPL-2.0

//! What the EROFS reader tells the engine, where the `zrofs` command cannot show it.

#![cfg(feature = "erofs")]

mod index;
mod units;

use std::process::Command;

use zrofs_image::{ImageReader, OpenOptions};

const BLOCK: usize = 512;

/// Noise, text and zeros by turns, so that heads fall on every entry and extents span whole packs.
fn content(seed: u64, len: usize) -> Vec<u8> {
    let mut state = seed;
    let mut random = move |below: usize| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1);
        (state >> 33) as usize % below
    };
    let mut bytes = vec![0; BLOCK];
    while bytes.len() < len {
        match random(8) {
            0 => bytes.resize(bytes.len() + random(20 * BLOCK), 0),
            1 | 2 => bytes.extend((0..random(3 * BLOCK)).map(|_| random(256) as u8)),
            _ => bytes.extend((0..random(BLOCK)).flat_map(|_| [b'a' + random(4) as u8; 6])),
        }
    }
    bytes.truncate(len);
    bytes
}

fn run(command: &mut Command) {
    let output = command.output().expect("the tool is installed");
    assert!(output.status.success(), "{command:?}: {output:?}");
}

fn open(bytes: Vec<u8>) -> ImageReader {
    OpenOptions::default().open_device(bytes).unwrap()
}
