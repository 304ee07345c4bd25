// SPDX-License-Identifier: GPL-2.0

//! Recording a start, and taking a profile in. Root alone reaches these files, but what it writes
//! may come from anyone.

use core::mem;

use kernel::prelude::*;
use kernel::sync::Arc;

use super::replay;
use super::{Inode, SuperBlock};
use crate::codec::copy_prefix;
use crate::read::plan::profile::{self, Identity, Profile, Refusal};
use crate::sys::errno;
use crate::sys::vfs::Opening;

/// When a profile is to be replayed.
#[derive(Clone, Copy)]
pub(super) enum When {
    Now,
    /// Whenever its program is opened, and none of that is cached.
    Opened,
}

#[inline]
pub(super) fn opened(inode: &Inode, file: &Opening<'_>) {
    let recorder = &inode.superblock().image().recorder;
    if !recorder.is_on() {
        return replay::opened(inode);
    }
    // A file that has no path is only left out.
    let _ = file.with_path(|path| {
        recorder.note(|recording| recording.opened(inode.disk.id, path, file.is_program()));
    });
}

/// Keeps the profile so far for its readers, if the mount is recording.
fn take_snapshot(mount: &SuperBlock) -> Result {
    if let Some(profile) = mount
        .image()
        .recorder
        .profile(Identity::of(&mount.volume))?
    {
        mount.profiles.held.lock().outgoing = profile;
    }
    Ok(())
}

pub(super) fn set_recording(mount: &SuperBlock, is_on: bool) -> Result {
    let recorder = &mount.image().recorder;
    match is_on {
        true => recorder.start().inspect(|()| replay::cancel(mount)),
        false => take_snapshot(mount).map(|()| recorder.stop()),
    }
}

pub(super) fn read(mount: &SuperBlock, offset: usize, buffer: &mut [u8]) -> Result<usize> {
    if offset == 0 {
        take_snapshot(mount)?;
    }
    match &*mount.profiles.held.lock().outgoing {
        [] => Err(errno::no_data()),
        profile => Ok(copy_prefix(
            buffer,
            profile.get(offset..).unwrap_or_default(),
        )),
    }
}

#[cold]
fn refuse(mount: &SuperBlock, refusal: Refusal) -> Error {
    mount.messages.error(&mount.name, format_args!("{refusal}"));
    match refusal {
        Refusal::Foreign | Refusal::Damaged(_) => EINVAL,
        Refusal::Version(_) => errno::not_supported(),
        Refusal::TooLarge => EFBIG,
        Refusal::OtherImage(_) => errno::stale(),
    }
}

/// Adds to what has been written, and returns all of it once it is as long as it says.
fn gather(
    mount: &SuperBlock,
    offset: usize,
    bytes: &[u8],
    when: When,
) -> Result<Option<KVVec<u8>>> {
    let mut held = mount.profiles.held.lock();
    let slot = held.incoming.get_mut(when as usize).ok_or(EINVAL)?;
    let mut incoming = mem::replace(slot, KVVec::new());
    if offset == 0 {
        incoming = KVVec::new();
    } else if offset != incoming.len() {
        return Err(refuse(
            mount,
            Refusal::Damaged("it is not written once and in order"),
        ));
    }
    incoming.extend_from_slice(bytes, GFP_KERNEL_ACCOUNT)?;
    let len = profile::claimed_len(&incoming).map_err(|why| refuse(mount, why))?;
    if len.is_some_and(|len| len <= incoming.len()) {
        return Ok(Some(incoming));
    }
    *slot = incoming;
    Ok(None)
}

pub(super) fn write(mount: &SuperBlock, offset: usize, bytes: &[u8], when: When) -> Result {
    let Some(whole) = gather(mount, offset, bytes, when)? else {
        return Ok(());
    };
    let profile = Profile::parse(whole).map_err(|why| refuse(mount, why))?;
    if profile.identity() != Identity::of(&mount.volume) {
        return Err(refuse(mount, Refusal::OtherImage(profile.identity())));
    }
    match when {
        When::Now => replay::start(mount, Arc::new(profile, GFP_KERNEL)?),
        When::Opened => replay::arm(mount, Arc::new(profile, GFP_KERNEL)?),
    }
}
