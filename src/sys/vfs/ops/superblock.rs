// SPDX-License-Identifier: GPL-2.0

//! `super_operations`.

use core::ptr;

use kernel::ffi::c_int;
use kernel::prelude::*;

use super::state::State;
use super::{export, xattr};
use crate::sys::vfs::filesystem::FileSystem;
use crate::sys::vfs::inode::Inode;
use crate::sys::vfs::replies::OptionWriter;
use crate::sys::vfs::superblock::{Mounted, Opened, SuperBlock};
use crate::sys::{c, empty_table, MAX_MAPPING, PAGE};

impl<F: FileSystem> SuperBlock<F> {
    const OPERATIONS: &'static c::super_operations = &c::super_operations {
        alloc_inode: Some(Inode::<F>::alloc_inode),
        destroy_inode: Some(Inode::<F>::destroy_inode),
        free_inode: Some(Inode::<F>::free_inode),
        put_super: Some(Self::put_super),
        statfs: Some(Self::statfs),
        show_options: Some(Self::show_options),
        ..empty_table!()
    };

    /// Puts a filesystem into a superblock, and gives that its root.
    ///
    /// # Safety
    ///
    /// The caller is the `fill_super` of `raw`.
    pub(super) unsafe fn fill(raw: *mut c::super_block, opened: Opened<F>) -> Result {
        let Opened { mounted, params } = opened;
        let block_bits = u64::from(params.block_size).clamp(512, PAGE).ilog2();
        // SAFETY: By the contract, nobody else uses these fields yet.
        let this = unsafe {
            (*raw).s_fs_info = KBox::into_raw(mounted).cast();
            (*raw).s_op = Self::OPERATIONS;
            (*raw).s_export_op = export::Operations::<F>::TABLE;
            if params.xattrs {
                (*raw).s_xattr = xattr::Operations::<F>::HANDLERS.as_ptr() as _;
            }
            if params.acls {
                (*raw).s_flags |= c::SB_POSIXACL as usize;
            }
            (*raw).s_flags |= (c::SB_RDONLY | c::SB_NOATIME) as usize;
            (*raw).s_magic = params.magic as usize;
            (*raw).s_blocksize = 1 << block_bits;
            (*raw).s_blocksize_bits = block_bits as u8;
            (*raw).s_maxbytes = MAX_MAPPING as i64;
            (*raw).s_time_gran = 1;
            c::zrofs_super_set_uuid(raw, params.uuid.as_ptr());
            Self::from_raw(raw)
        };
        let rooted = F::root(this).and_then(|root| {
            // SAFETY: As above. `d_make_root` takes the reference, even when it fails.
            let dentry = unsafe { c::d_make_root(root.into_raw()) };
            // SAFETY: As above.
            unsafe { (*raw).s_root = dentry };
            ptr::NonNull::new(dentry).map(drop).ok_or(ENOMEM)
        });
        if rooted.is_err() {
            // SAFETY: The VFS calls `put_super` only if there is a root. Until the superblock is
            // active, an inode is evicted as soon as it is put, so none is left.
            unsafe { Self::put_super(raw) };
        }
        rooted?;
        // SAFETY: By the contract, nobody else uses the folder's place. There is a root, so
        // `kill_sb` will drop the folder, while the superblock still pins the module.
        unsafe { *this.mounted().folder.get() = Some(State::<F>::get().sysfs.publish(this)?) };
        Ok(())
    }

    /// # Safety
    ///
    /// `raw` has been filled with an `F`, has no inodes left, and is not used as `Self` again.
    unsafe extern "C" fn put_super(raw: *mut c::super_block) {
        // SAFETY: By the contract and the invariant.
        drop(unsafe {
            let mounted = ptr::addr_of_mut!((*raw).s_fs_info).replace(ptr::null_mut());
            KBox::<Mounted<F>>::from_raw(mounted.cast())
        });
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn statfs(dentry: *mut c::dentry, result: *mut c::kstatfs) -> c_int {
        // SAFETY: By the contract. These fields of the superblock never change.
        let (raw, result, id) = unsafe {
            let raw = (*dentry).d_sb;
            let id = match (*raw).s_bdev.is_null() {
                true => (*raw)
                    .s_uuid
                    .b
                    .iter()
                    .fold(0u64, |id, &byte| id.rotate_left(8) ^ u64::from(byte)),
                false => c::zrofs_huge_encode_dev((*raw).s_dev),
            };
            (*result).f_type = (*raw).s_magic as isize;
            (raw, &mut *result, id)
        };
        // SAFETY: By the contract.
        let statistics = unsafe { Self::from_raw(raw) }.statistics();
        result.f_bsize = statistics.block_size as isize;
        result.f_blocks = statistics.blocks;
        result.f_bfree = statistics.free_blocks;
        result.f_bavail = statistics.available_blocks;
        result.f_files = statistics.inodes;
        result.f_ffree = statistics.free_inodes;
        result.f_namelen = statistics.name_max as isize;
        result.f_fsid.val = [id as c_int, (id >> 32) as c_int];
        0
    }

    /// # Safety
    ///
    /// Only the VFS calls it, through the table.
    unsafe extern "C" fn show_options(file: *mut c::seq_file, root: *mut c::dentry) -> c_int {
        // SAFETY: By the contract.
        let this = unsafe { Self::from_raw((*root).d_sb) };
        F::show_options(this, &mut OptionWriter(file));
        0
    }
}

/// # Safety
///
/// Only the VFS calls it, through the filesystem type.
pub(super) unsafe extern "C" fn kill_sb<F: FileSystem>(raw: *mut c::super_block) {
    // SAFETY: By the contract. One that has a root has been filled, and after `fill` only this
    // call uses the folder's place. From here on nobody takes a reference to an inode.
    unsafe {
        if !(*raw).s_root.is_null() {
            let mounted = SuperBlock::<F>::from_raw(raw).mounted();
            drop((*mounted.folder.get()).take());
            mounted.background.close();
        }
    }
    // SAFETY: By the contract. `get_tree_bdev` gives a superblock its device's number before it
    // opens the device, which may fail; anonymous numbers have major 0.
    unsafe {
        match (*raw).s_dev >> c::MINORBITS {
            0 => c::kill_anon_super(raw),
            _ => c::kill_block_super(raw),
        }
    }
}
