// SPDX-License-Identifier: GPL-2.0

//! Registering a [`FileSystem`] under its names.

use core::ffi::CStr;
use core::mem::{align_of, size_of};
use core::ptr::{self, addr_of_mut, NonNull};
use core::sync::atomic::Ordering;

use kernel::error::to_result;
use kernel::ffi::c_void;
use kernel::prelude::*;

use super::state::{State, STATE};
use super::sysfs::Sysfs;
use super::{context, superblock};
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::Inode;
use crate::sys::{c, cstr, dax};

/// How many types the shim has room for.
const NAMES: usize = 5;

/// The module: a filesystem, registered under its names.
///
/// There is only ever one, which the kernel makes, and drops once nothing pins the module. Safe code
/// cannot own it, and so cannot drop it under a mount.
///
/// # Invariants
///
/// [`STATE`] points to `_state`, and the first `names` of the shim's types are registered.
pub(crate) struct Registration<F: FileSystem> {
    _state: KBox<State<F>>,
    names: usize,
    aliases: [Option<F::Alias>; NAMES],
}

// SAFETY: A slab and a filesystem type may be released on any thread, and `F::Shared` is `Send`.
unsafe impl<F: FileSystem> Send for Registration<F> {}
// SAFETY: A shared reference allows nothing.
unsafe impl<F: FileSystem> Sync for Registration<F> {}

impl<F: FileSystem> kernel::Module for Registration<F> {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let mut this = Self::new(F::shared()?)?;
        // Mounts may begin with the first name, so nothing after it may fail.
        this.add_name(F::NAME)?;
        for name in F::aliases() {
            if this.add_name(name).is_ok() {
                this.aliases[this.names - 1] = F::alias_taken(name);
            } else {
                let name = name.to_str().unwrap_or_default();
                pr_info!("another driver holds {}\n", name);
            }
        }
        Ok(this)
    }
}

impl<F: FileSystem> Registration<F> {
    /// Prepares the module's one registration, as yet without a name.
    fn new(shared: F::Shared) -> Result<Self> {
        /// # Safety
        ///
        /// `object` is a new object of the slab, which starts with a `struct inode`.
        unsafe extern "C" fn construct(object: *mut c_void) {
            // SAFETY: By the contract.
            unsafe { c::inode_init_once(object.cast()) }
        }

        let (dax, sysfs) = (dax::Registry::new()?, Sysfs::new()?);
        let (size, align) = (size_of::<Inode<F>>(), align_of::<Inode<F>>());
        // SAFETY: The constructor suits objects of this layout.
        let inodes = unsafe { c::zrofs_inode_cache_create(size, align, Some(construct)) };
        let inodes = NonNull::new(inodes).ok_or(ENOMEM)?;
        let state = KBox::new(
            State {
                shared,
                dax,
                sysfs,
                inodes,
            },
            GFP_KERNEL,
        )?;
        let pointer = ptr::from_ref(&*state).cast_mut().cast();
        STATE
            .compare_exchange(
                ptr::null_mut(),
                pointer,
                Ordering::Release,
                Ordering::Relaxed,
            )
            .map_err(|_| EEXIST)?;
        Ok(Self {
            _state: state,
            names: 0,
            aliases: Default::default(),
        })
    }

    /// Lets `mount -t NAME` reach the filesystem. `EBUSY` means that the name is taken.
    fn add_name(&mut self, name: &'static CStr) -> Result {
        if self.names == NAMES {
            return Err(ENOSPC);
        }
        let entry = Self::entry(self.names);
        // SAFETY: By the invariant, the entry is not registered, so it is ours. Without
        // `FS_USERNS_MOUNT`, only the initial user namespace can mount it.
        to_result(unsafe {
            (*entry).name = cstr::pointer(name);
            (*entry).owner = c::zrofs_this_module();
            (*entry).fs_flags = (c::FS_REQUIRES_DEV | c::FS_ALLOW_IDMAP) as i32;
            (*entry).init_fs_context = Some(context::init_fs_context::<F>);
            (*entry).kill_sb = Some(superblock::kill_sb::<F>);
            c::register_filesystem(entry)
        })?;
        self.names += 1;
        Ok(())
    }

    fn entry(index: usize) -> *mut c::file_system_type {
        let types: *mut [_; NAMES] = addr_of_mut!(c::zrofs_types);
        types.cast::<c::file_system_type>().wrapping_add(index)
    }
}

impl<F: FileSystem> Drop for Registration<F> {
    fn drop(&mut self) {
        for index in 0..self.names {
            // SAFETY: By the invariant.
            unsafe { c::unregister_filesystem(Self::entry(index)) };
        }
    }
}
