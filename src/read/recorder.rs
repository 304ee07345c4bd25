// SPDX-License-Identifier: GPL-2.0

//! Recording what a mount's readers use.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};

use super::plan::profile::Identity;
use super::plan::recording::Recording;
use crate::env::Buffer;
use crate::sys::memory::without_fs_reclaim;

/// Holders of folio locks wait for it.
pub(crate) struct Recorder {
    /// Spares them the lock while there is no recording.
    is_on: AtomicBool,
    recording: Pin<KBox<Mutex<Option<KBox<Recording>>>>>,
}

impl Recorder {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            is_on: AtomicBool::new(false),
            recording: KBox::pin_init(new_mutex!(None), GFP_KERNEL)?,
        })
    }

    /// Whether it is recording.
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    fn replace(&self, new: Option<KBox<Recording>>) -> Option<KBox<Recording>> {
        let mut recording = self.recording.lock();
        self.is_on.store(new.is_some(), Relaxed);
        core::mem::replace(&mut *recording, new)
    }

    /// Starts from nothing.
    pub(crate) fn start(&self) -> Result {
        self.replace(Some(KBox::new(
            Recording::new().ok_or(ENOMEM)?,
            GFP_KERNEL,
        )?));
        Ok(())
    }

    /// Stops, and forgets what it has.
    pub(crate) fn stop(&self) {
        self.replace(None);
    }

    /// Calls `note` if it is recording.
    #[inline]
    pub(crate) fn note(&self, note: impl FnOnce(&mut Recording)) {
        if self.is_on() {
            self.recording.lock().as_deref_mut().map(note);
        }
    }

    /// The profile so far, if it is recording.
    #[inline(never)]
    pub(crate) fn profile(&self, identity: Identity) -> Result<Option<Buffer<u8>>> {
        let recording = self.recording.lock();
        let make = |it: &Recording| without_fs_reclaim(|| it.profile(identity).ok_or(ENOMEM));
        recording.as_deref().map(make).transpose()
    }
}
