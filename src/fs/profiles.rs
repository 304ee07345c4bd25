// SPDX-License-Identifier: GPL-2.0

//! The profiles that one mount holds.

use core::sync::atomic::{AtomicU64, AtomicUsize};

use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use crate::env::Buffer;
use crate::read::plan::profile::Profile;

pub(super) type Shared = Arc<Profile<KVVec<u8>>>;

pub(super) struct Held {
    /// What has been written of one, to either file.
    pub(super) incoming: [KVVec<u8>; 2],
    /// The last that was recorded, as it was when somebody began to read it.
    pub(super) outgoing: Buffer<u8>,
    /// The one that waits for its program.
    pub(super) waiting: Option<Shared>,
}

pub(super) struct Profiles {
    pub(super) held: Pin<KBox<Mutex<Held>>>,
    /// The id of that program, which each `open` looks at before it takes the lock.
    pub(super) program: AtomicU64,
    /// How many replays have been started.
    pub(super) replays: AtomicUsize,
}

impl Profiles {
    pub(super) fn new() -> Result<Self> {
        let held = Held {
            incoming: [KVVec::new(), KVVec::new()],
            outgoing: Buffer::default(),
            waiting: None,
        };
        Ok(Self {
            held: KBox::pin_init(new_mutex!(held), GFP_KERNEL)?,
            program: AtomicU64::new(u64::MAX),
            replays: AtomicUsize::new(0),
        })
    }
}
