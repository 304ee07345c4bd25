// SPDX-License-Identifier: GPL-2.0

//! Bringing in what a profile names, beside the program: its stored bytes on one worker, and its
//! files' pages on the CPUs that the program leaves idle.
//!
//! Whatever fails is skipped in silence. If the program wants it, it meets the failure itself.

use core::iter;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use kernel::prelude::*;
use kernel::sync::Arc;

use super::profiles::{Held, Shared};
use super::{file, inode, Inode, InodeRef, SuperBlock};
use crate::format::{limits, Kind};
use crate::read::plan::tuning::{
    REPLAY_HAS_SPARE, REPLAY_MEMORY_SHARE, REPLAY_NAP_MICROSECONDS, REPLAY_WINDOW,
};
use crate::read::replay;
use crate::sys::cgroup::MemoryLimit;
use crate::sys::task::{self, Cpu};
use crate::sys::PAGE;

/// One run through a profile.
struct Replay {
    profile: Shared,
    /// It ends when the mount starts another.
    number: usize,
    /// How many windows its workers have taken.
    taken: AtomicUsize,
    /// The bytes that they may fill, and those that they have.
    allowance: u64,
    spent: AtomicU64,
    /// Set once a worker has found nothing more to do.
    is_over: AtomicBool,
}

impl Replay {
    fn goes_on(&self, mount: &SuperBlock) -> bool {
        task::pause().is_ok()
            && !mount.is_unmounting()
            && mount.profiles.replays.load(Relaxed) == self.number
    }

    /// Waits until a CPU has nothing else to do. Returns whether the replay still goes on then.
    ///
    /// A worker at idle priority would not do: it could be kept off the CPU with folios locked.
    fn finds_idle_cpu(&self, mount: &SuperBlock) -> bool {
        while self.goes_on(mount) && !self.is_over.load(Relaxed) {
            if task::is_alone() {
                return true;
            }
            task::nap(REPLAY_NAP_MICROSECONDS);
        }
        false
    }

    /// Fills the next window that nobody has taken, for as long as one is left and `may_go_on`.
    fn decode(&self, mount: &SuperBlock, may_go_on: fn(&Self, &SuperBlock) -> bool) {
        let mut windows = (self.profile.pieces())
            .flat_map(|(path, bytes)| windows_of(bytes).map(move |window| (path, window)))
            .enumerate();
        let mut known: Option<(&[u8], Option<InodeRef>)> = None;
        while may_go_on(self, mount) {
            let own = self.taken.fetch_add(1, Relaxed);
            let Some((_, (path, window))) = windows.find(|(number, _)| *number == own) else {
                return;
            };
            if !self.spend(window.end - window.start) {
                return;
            }
            known.take_if(|(other, _)| *other != path);
            let (_, inode) = known.get_or_insert_with(|| (path, find(mount, path).ok()));
            if let Some(inode) = inode.as_deref().filter(|inode| !inode.is_dax()) {
                let end = window
                    .end
                    .min(inode.disk.attributes.size.next_multiple_of(PAGE));
                if window.start >= end {
                    continue;
                }
                // A unit is kept whole, however little of it the window has.
                let filled = mount.engine.replay(&file::file(inode), window.start..end);
                if !self.spend(filled.saturating_sub(window.end - window.start)) {
                    return;
                }
            }
        }
    }

    /// Counts `bytes` as filled, and returns whether they are within the allowance.
    fn spend(&self, bytes: u64) -> bool {
        self.spent.fetch_add(bytes, Relaxed) + bytes <= self.allowance
    }
}

/// The whole pages of `bytes`, cut at multiples of the window.
fn windows_of(bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let (mut start, end) = (
        bytes.start / PAGE * PAGE,
        bytes.end.min(limits::FILE).next_multiple_of(PAGE),
    );
    iter::from_fn(move || {
        let next = (start < end).then(|| end.min((start + 1).next_multiple_of(REPLAY_WINDOW)))?;
        Some(core::mem::replace(&mut start, next)..next)
    })
}

/// The regular file at `path`.
fn find(mount: &SuperBlock, path: &[u8]) -> Result<InodeRef> {
    let (volume, tree) = (&mount.volume, mount.image().tree());
    let mut found = inode::get(mount, volume.summary.root, |_| EIO)?;
    for name in path.split(|&byte| byte == b'/').skip(1) {
        if matches!(name, b"" | b"." | b"..") || name.len() > limits::NAME || mount.is_unmounting()
        {
            return Err(ENOENT);
        }
        let id = volume.lookup(&tree, &found.disk, name).map_err(|_| EIO)?;
        found = inode::get(mount, id.ok_or(ENOENT)?, |_| EIO)?;
    }
    (found.disk.attributes.kind == Kind::File)
        .then_some(found)
        .ok_or(ENOENT)
}

/// Runs `work` in the background, as a part of a replay.
fn spawn(mount: &SuperBlock, near: Cpu, work: impl FnOnce(&SuperBlock) + Send + 'static) -> Result {
    mount.image().set_replaying(true);
    let spawned = mount.in_background(near, |mount| {
        work(mount);
        mount.image().set_replaying(false);
    });
    spawned.inspect_err(|_| mount.image().set_replaying(false))
}

/// Starts a replay, in place of any other. The current task's cgroup pays for it.
pub(super) fn start(mount: &SuperBlock, profile: Shared) -> Result {
    let memory = MemoryLimit::current().bytes;
    let replay = Replay {
        profile,
        number: mount.profiles.replays.fetch_add(1, Relaxed).wrapping_add(1),
        taken: AtomicUsize::new(0),
        allowance: memory / REPLAY_MEMORY_SHARE,
        spent: AtomicU64::new(0),
        is_over: AtomicBool::new(false),
    };
    let replay = Arc::new(replay, GFP_KERNEL)?;
    let (own, mut cpu) = (replay.clone(), Cpu::current().next());
    spawn(mount, cpu, move |mount| {
        let goes_on = || own.goes_on(mount);
        replay::fetch(mount.image(), &mut own.profile.stored(), memory, &goes_on);
    })?;
    for _ in 1..mount.engine.threads() {
        let own = replay.clone();
        spawn(mount, cpu, move |mount| {
            own.decode(mount, Replay::goes_on);
            own.is_over.store(true, Relaxed);
        })?;
        cpu = cpu.next();
    }
    // The program's own CPU idles whenever it has caught up with those.
    if REPLAY_HAS_SPARE && mount.engine.threads() > 1 {
        spawn(mount, cpu, move |mount| {
            replay.decode(mount, Replay::finds_idle_cpu)
        })?;
    }
    Ok(())
}

/// Has a profile wait for its program, in place of any other. One that has none only ends the wait.
pub(super) fn arm(mount: &SuperBlock, profile: Shared) -> Result {
    let Some(path) = profile.program() else {
        mount.profiles.held.lock().waiting = None;
        return Ok(());
    };
    let program = find(mount, path)?;
    let mut held = mount.profiles.held.lock();
    held.waiting = Some(profile);
    mount.profiles.program.store(program.disk.id, Relaxed);
    // Whoever mounts the image may start the program before udev has brought the profile.
    match program.mapping().cached() {
        0 => Ok(()),
        _ => set_off(mount, &held),
    }
}

/// Starts the profile that waits. Any reader can bring that about, so one replay runs at a time.
/// A recording would take its reads for the program's own.
fn set_off(mount: &SuperBlock, held: &Held) -> Result {
    let is_busy = mount.image().is_replaying() || mount.image().recorder.is_on();
    let waiting = held.waiting.clone().filter(|_| !is_busy);
    waiting.map_or(Ok(()), |profile| start(mount, profile))
}

/// Ends the replay that is running, if any.
pub(super) fn cancel(mount: &SuperBlock) {
    mount.profiles.replays.fetch_add(1, Relaxed);
}

/// Sets off the profile that waits for this file, if the file is cold.
#[inline]
pub(super) fn opened(inode: &Inode) {
    let mount = inode.superblock();
    let is_program = mount.profiles.program.load(Relaxed) == inode.disk.id;
    if is_program && inode.mapping().cached() == 0 && !inode.is_dax() {
        let _ = set_off(mount, &mount.profiles.held.lock());
    }
}
