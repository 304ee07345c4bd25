// SPDX-License-Identifier: GPL-2.0

//! What one reading of an image was told, in a form that is quick to keep and to compare.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use zrofs_image::env::crc32c;
use zrofs_image::format::Result;

#[derive(PartialEq)]
pub struct Answer {
    /// A digest of the names and ids that lead to the inode.
    pub path: u64,
    pub question: &'static str,
    /// A digest of the reply, or its error.
    pub reply: Result<u64>,
}

/// The first error among the answers.
pub fn verdict(answers: &[Answer]) -> Result {
    answers.iter().try_for_each(|answer| answer.reply.map(drop))
}

/// Panics if a question that both could answer got different replies.
pub fn assert_agree(one: &[Answer], other: &[Answer]) {
    if one == other {
        return;
    }
    let key = |answer: &Answer| (answer.path, answer.question);
    let replies: HashMap<_, _> = one.iter().map(|it| (key(it), it.reply)).collect();
    for answer in other {
        if let (Some(Ok(expected)), Ok(got)) = (replies.get(&key(answer)), answer.reply) {
            assert!(*expected == got, "{} differs", answer.question);
        }
    }
}

/// The standard hasher's loops cost more than the code under test, once each branch is counted.
#[derive(Default)]
pub struct Digest(u64);

impl Digest {
    pub fn add(&mut self, value: impl Hash) {
        value.hash(self);
    }
}

impl Hasher for Digest {
    fn write(&mut self, bytes: &[u8]) {
        let mut word = [0; 8];
        match word.get_mut(..bytes.len()) {
            Some(start) => start.copy_from_slice(bytes),
            None => word = u64::from(crc32c(0, bytes)).to_le_bytes(),
        }
        let mixed = self.0.rotate_left(29) ^ u64::from_le_bytes(word);
        self.0 = mixed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub fn digest(value: impl Hash) -> u64 {
    let mut digest = Digest::default();
    digest.add(value);
    digest.finish()
}
