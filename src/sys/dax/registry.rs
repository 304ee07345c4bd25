// SPDX-License-Identifier: GPL-2.0

//! The DAX devices and the mapped DAX files of all mounts.
//!
//! A device tells one *holder* when a page of it fails, or when it is about to go. That is the
//! module, which then unmaps all of its DAX files. Their next faults find what is still there.

use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{fence, AtomicPtr, AtomicUsize, Ordering};

use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

use super::labels::Labels;
use crate::sys::{c, errno, PAGE};

/// A device that some mounts use.
///
/// # Invariants
///
/// Until its last user has [left](Registry::leave), this value owns a reference to `raw`. That was
/// taken with `holder`, which is null if somebody else is the holder.
pub(super) struct Device {
    raw: NonNull<c::dax_device>,
    holder: *mut c_void,
    pub(super) labels: Labels,
}

// SAFETY: A reference may be used and put on any thread.
unsafe impl Send for Device {}
// SAFETY: The DAX core does its own locking.
unsafe impl Sync for Device {}

/// A run of a device's pages.
pub(super) struct Pages {
    pub(super) address: *const u8,
    pub(super) frames: Range<usize>,
}

impl Device {
    /// Calls `work` with the first of `count` pages from `position`, and those that follow it in
    /// memory. They stay meanwhile. If the device has gone, or knows of a bad one, it gives `None`.
    pub(super) fn access<T>(
        &self,
        position: u64,
        count: usize,
        work: impl FnOnce(Pages) -> T,
    ) -> Option<T> {
        let (mut address, mut pfn, index) = (ptr::null_mut(), 0, (position / PAGE) as usize);
        // SAFETY: By the invariant. A device is not taken apart while the lock is held.
        unsafe {
            let lock = c::dax_read_lock();
            let found =
                c::zrofs_dax_direct_access(self.raw.as_ptr(), index, count, &mut address, &mut pfn);
            let result = usize::try_from(found).ok().map(|found| {
                let (address, frames) = (address.cast_const().cast(), pfn..pfn + found);
                work(Pages { address, frames })
            });
            c::dax_read_unlock(lock);
            result
        }
    }

    /// Marks the page at `position` as failed, if we have mapped it. Returns whether we have.
    fn poison(&self, position: u64) -> bool {
        // SAFETY: `access` keeps the page alive.
        let poison = |pages: Pages| unsafe {
            let is_ours = self.labels.has(pages.frames.start);
            if is_ours {
                c::zrofs_pfn_set_hwpoison(pages.frames.start);
            }
            is_ours
        };
        self.access(position, 1, poison).unwrap_or(false)
    }
}

struct Entry {
    device: Arc<Device>,
    users: usize,
}

/// # Invariants
///
/// An open file that has been mapped keeps the mapping alive.
struct Mapped(NonNull<c::address_space>);

// SAFETY: A mapping may be unmapped from any thread.
unsafe impl Send for Mapped {}

/// The mapped files. Each has its index, plus one, in `private_data`.
struct Files {
    slots: KVVec<Option<Mapped>>,
    /// No slot before this one is free.
    first_free: usize,
}

#[pin_data]
struct Shared {
    #[pin]
    devices: Mutex<KVec<Option<Entry>>>,
    #[pin]
    files: Mutex<Files>,
    /// How often the files have been unmapped.
    revocations: AtomicUsize,
}

/// The module's own, to tell it from another driver's holder.
static OWN: AtomicPtr<Shared> = AtomicPtr::new(ptr::null_mut());

/// The module's own is dropped last, when no device has it as its holder.
#[derive(Clone)]
pub(crate) struct Registry(Arc<Shared>);

impl Registry {
    const HOLDER: &'static c::dax_holder_operations = &c::dax_holder_operations {
        notify_failure: Some(Shared::notify_failure),
    };

    pub(in crate::sys) fn new() -> Result<Self> {
        let no_files = Files {
            slots: KVVec::new(),
            first_free: 0,
        };
        let shared = pin_init!(Shared {
            devices <- new_mutex!(KVec::new()),
            files <- new_mutex!(no_files),
            revocations: AtomicUsize::new(0),
        });
        let this = Arc::pin_init(shared, GFP_KERNEL).map(Self)?;
        OWN.store(ptr::from_ref(&*this.0).cast_mut(), Ordering::Relaxed);
        Ok(this)
    }

    /// Becomes a user of the DAX side of `block`, if it has one. Gives where `block` starts on it.
    ///
    /// # Safety
    ///
    /// `block` is open.
    pub(super) unsafe fn join(
        &self,
        block: *mut c::block_device,
    ) -> Result<Option<(Arc<Device>, u64)>> {
        let (labels, mut start) = (Labels::new()?, 0);
        let mut entries = self.0.devices.lock();
        let free = entries.iter().position(Option::is_none);
        let free = free.unwrap_or(entries.len());
        if free == entries.len() {
            entries.push(None, GFP_KERNEL)?;
        }
        let mut open = |holder: *mut c_void| {
            // SAFETY: By the contract. The result is a reference, or null if there is no DAX side
            // or it has a holder already. The registry outlives its devices.
            let raw = unsafe { c::fs_dax_get_by_bdev(block, &mut start, holder, Self::HOLDER) };
            NonNull::new(raw).map(|raw| (raw, holder))
        };
        // SAFETY: This undoes such a call, and is called only where no `Device` has taken over.
        let close = |(raw, holder): (NonNull<_>, _)| unsafe { c::fs_put_dax(raw.as_ptr(), holder) };
        // The kernel leaks a reference when it refuses a holder, so we never ask to be a second one.
        let Some(first) = open(ptr::null_mut()) else {
            return Ok(None);
        };
        // SAFETY: We hold a reference.
        let is_free = unsafe { c::dax_holder(first.0.as_ptr()) }.is_null();
        let known = entries
            .iter_mut()
            .flatten()
            .find(|it| it.device.raw == first.0);
        if let Some(entry) = known {
            close(first);
            entry.users += 1;
            return Ok(Some((entry.device.clone(), start)));
        }
        let held = is_free.then(|| open(ptr::from_ref::<Shared>(&self.0).cast_mut().cast()));
        let (raw, holder) = held.flatten().inspect(|_| close(first)).unwrap_or(first);
        let device = Device {
            raw,
            holder,
            labels,
        };
        let device = Arc::new(device, GFP_KERNEL).inspect_err(|_| close((raw, holder)))?;
        entries[free] = Some(Entry {
            device: device.clone(),
            users: 1,
        });
        Ok(Some((device, start)))
    }

    /// # Safety
    ///
    /// The caller has joined the device, has none of its pages mapped, and does not use it again.
    pub(super) unsafe fn leave(&self, device: &Device) {
        let is_last = |entry: &mut Entry| {
            entry.users -= usize::from(entry.device.raw == device.raw);
            entry.users == 0
        };
        let mut entries = self.0.devices.lock();
        if entries
            .iter_mut()
            .any(|slot| slot.take_if(is_last).is_some())
        {
            device.labels.remove_all();
            // SAFETY: By the device's invariant, and its last user has left.
            unsafe { c::fs_put_dax(device.raw.as_ptr(), device.holder) };
        }
    }

    /// Notes that a file is being mapped.
    ///
    /// # Safety
    ///
    /// `file` is open, only the registry uses its `private_data`, and it is [forgotten](Self::forget)
    /// when it is released.
    pub(in crate::sys) unsafe fn remember(&self, file: *mut c::file) -> Result {
        let files = &mut *self.0.files.lock();
        // SAFETY: By the contract, and the lock guards the field.
        let (mark, mapping) = unsafe { (&mut (*file).private_data, (*file).f_mapping) };
        if mark.is_null() {
            let free = files.slots[files.first_free..]
                .iter()
                .position(Option::is_none);
            let index = free.map_or(files.slots.len(), |skip| files.first_free + skip);
            if index == files.slots.len() {
                files.slots.push(None, GFP_KERNEL)?;
            }
            files.slots[index] = NonNull::new(mapping).map(Mapped);
            files.first_free = index + 1;
            *mark = (index + 1) as *mut c_void;
        }
        Ok(())
    }

    /// # Safety
    ///
    /// `file` is being released, and only the registry has used its `private_data`.
    pub(in crate::sys) unsafe fn forget(&self, file: *mut c::file) {
        // SAFETY: By the contract.
        if let Some(index) = (unsafe { (*file).private_data } as usize).checked_sub(1) {
            let mut files = self.0.files.lock();
            files.slots[index] = None;
            files.first_free = files.first_free.min(index);
        }
    }

    /// Runs `insert`, which checks pages and maps them into a file. If a failure was announced in
    /// between, it may have missed those, and the file is unmapped again.
    ///
    /// # Safety
    ///
    /// The caller holds the mapping.
    pub(super) unsafe fn guard<T>(
        &self,
        mapping: *mut c::address_space,
        insert: impl FnOnce() -> T,
    ) -> T {
        let before = self.0.revocations.load(Ordering::Acquire);
        let result = insert();
        // With the fence in `revoke`: either that sees our pages, or we see its count.
        fence(Ordering::SeqCst);
        if self.0.revocations.load(Ordering::Relaxed) != before {
            // SAFETY: By the contract.
            unsafe { unmap(mapping) };
        }
        result
    }
}

/// Unmaps all of a file's pages, and leaves the private copies.
///
/// # Safety
///
/// The mapping is alive.
unsafe fn unmap(mapping: *mut c::address_space) {
    // SAFETY: By the contract.
    unsafe { c::unmap_mapping_range(mapping, 0, 0, 0) }
}

impl Shared {
    fn revoke(&self) {
        self.revocations.fetch_add(1, Ordering::Release);
        fence(Ordering::SeqCst);
        for file in self.files.lock().slots.iter().flatten() {
            // SAFETY: By its invariant, and the lock holds off the file's release.
            unsafe { unmap(file.0.as_ptr()) };
        }
    }

    /// # Safety
    ///
    /// Only the DAX core calls it, through the table.
    unsafe extern "C" fn notify_failure(
        raw: *mut c::dax_device,
        position: u64,
        len: u64,
        flags: c_int,
    ) -> c_int {
        // Letting a device go does not wait for this call, so it pins the module while it may sleep.
        // SAFETY: The module's code is running. Unloading waits for those who enter and leave it
        // without sleeping. The registry may have let go, and another driver become the holder.
        let is_ours = unsafe {
            c::zrofs_try_module_get() && {
                let holder = c::dax_holder(raw).cast::<Self>();
                let this = (holder == OWN.load(Ordering::Relaxed)).then(|| &*holder);
                let is_ours = this.is_some_and(|this| this.fail(raw, position, len, flags));
                c::zrofs_module_put();
                is_ours
            }
        };
        match is_ours {
            true => 0,
            // The kernel then deals with a page as if the device had no holder.
            false => errno::not_supported().to_errno(),
        }
    }

    /// Unmaps all files, as memory has failed or is going. Returns whether that deals with it.
    fn fail(&self, raw: *mut c::dax_device, position: u64, len: u64, flags: c_int) -> bool {
        let entries = self.devices.lock();
        let Some(entry) = entries
            .iter()
            .flatten()
            .find(|it| it.device.raw.as_ptr() == raw)
        else {
            return false;
        };
        let is_ours = match flags & c::MF_MEM_PRE_REMOVE as c_int {
            0 => len <= PAGE && entry.device.poison(position),
            _ => {
                entry.device.labels.remove_all();
                true
            }
        };
        self.revoke();
        is_ours
    }
}
