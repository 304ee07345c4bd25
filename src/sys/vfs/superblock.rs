// SPDX-License-Identifier: GPL-2.0

//! Mounted filesystems.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::Deref;
use core::sync::atomic::AtomicPtr;

use kernel::prelude::*;
use kernel::types::Opaque;

use super::background::Background;
use super::folder::Folder;
use crate::sys::c;
use crate::sys::cgroup::Cgroups;
use crate::sys::task::Cpu;
use crate::sys::workqueue::Workqueue;

/// What the VFS must know of a filesystem.
pub(crate) struct SuperParams {
    /// `f_type`.
    pub(crate) magic: u32,
    /// `st_blksize`, up to a page.
    pub(crate) block_size: u32,
    /// Its identity.
    pub(crate) uuid: [u8; 16],
    /// How many images, and other filesystems that stack, it reads through.
    pub(crate) depth: usize,
    /// Whether it has xattrs at all.
    pub(crate) xattrs: bool,
    /// Whether POSIX ACLs are shown and enforced.
    pub(crate) acls: bool,
}

/// What `s_fs_info` points to.
#[repr(C)]
pub(super) struct Mounted<F> {
    /// First, so that [`nesting`](crate::sys::nesting) can find it without knowing `F`.
    pub(super) depth: usize,
    filesystem: F,
    pub(super) background: Background,
    /// Written only when the superblock is filled, and when it is killed.
    pub(super) folder: UnsafeCell<Option<Folder>>,
}

/// A filesystem that has been opened, for a new superblock.
pub(crate) struct Opened<F> {
    pub(super) mounted: KBox<Mounted<F>>,
    pub(super) params: SuperParams,
}

impl<F> Opened<F> {
    /// Moves it to where it stays.
    #[inline(never)]
    pub(crate) fn new(filesystem: F, params: SuperParams) -> Result<Self> {
        let mounted = Mounted {
            depth: params.depth,
            filesystem,
            background: Background::new()?,
            folder: UnsafeCell::new(None),
        };
        let mounted = KBox::new(mounted, GFP_KERNEL)?;
        Ok(Self { mounted, params })
    }
}

/// A mounted `F`.
///
/// # Invariants
///
/// `s_fs_info` is a boxed [`Mounted`] `F`, which lives until all inodes have been evicted. Its
/// background work is closed before that begins.
#[repr(transparent)]
pub(crate) struct SuperBlock<F>(Opaque<c::super_block>, PhantomData<F>);

impl<F> Deref for SuperBlock<F> {
    type Target = F;

    #[inline]
    fn deref(&self) -> &F {
        &self.mounted().filesystem
    }
}

impl<F> SuperBlock<F> {
    /// # Safety
    ///
    /// `raw` has been filled with an `F`, and stays mounted for `'a`.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::super_block) -> &'a Self {
        // SAFETY: By the contract; the type is transparent.
        unsafe { &*raw.cast() }
    }

    #[inline]
    pub(super) fn mounted(&self) -> &Mounted<F> {
        // SAFETY: By the invariant.
        unsafe { &*(*self.0.get()).s_fs_info.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut c::super_block {
        self.0.get()
    }
}

impl<F: Sync + 'static> SuperBlock<F> {
    /// Has a worker near that CPU call `work`, at the cost of the current task's cgroups. An unmount
    /// waits for it, so it must end soon after [`is_unmounting`](Self::is_unmounting) says so.
    pub(crate) fn in_background(
        &self,
        near: Cpu,
        work: impl FnOnce(&Self) + Send + 'static,
    ) -> Result {
        let (mounted, cgroups) = (self.mounted(), Cgroups::current());
        // SAFETY: The superblock is alive, and the field never changes.
        let number = device_number(unsafe { (*self.as_raw()).s_dev });
        let raw = AtomicPtr::new(self.as_raw());
        let make_queue = || Workqueue::new(number, 2 * mounted.depth);
        mounted.background.spawn(make_queue, near, move || {
            // SAFETY: By the invariant, the superblock stays mounted until this has returned.
            cgroups.enter(|| work(unsafe { Self::from_raw(raw.into_inner()) }));
        })
    }

    /// Whether an unmount is waiting for the background work.
    pub(crate) fn is_unmounting(&self) -> bool {
        self.mounted().background.is_closed()
    }
}

/// The major and minor number of a `dev_t`.
pub(super) fn device_number(number: u32) -> (u32, u32) {
    (number >> c::MINORBITS, number & ((1 << c::MINORBITS) - 1))
}
