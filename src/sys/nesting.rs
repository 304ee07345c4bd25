// SPDX-License-Identifier: GPL-2.0

//! How deep one of our mounts lies among images in images.
//!
//! That is not its `s_stack_depth`, which is 0 as on a loop device: whatever stacks below a mount
//! is either passed by or read on another thread's stack.

use core::ptr;

use super::c;

/// The depth of the mount that `inode` is in, if that is one of ours.
///
/// # Safety
///
/// The inode is referenced, and not that of a cache.
pub(super) unsafe fn depth_of(inode: *const c::inode) -> Option<usize> {
    // SAFETY: By the contract, its superblock and that one's type are alive. For as long as one of
    // ours has inodes, its `s_fs_info` starts with the depth.
    unsafe {
        let superblock = (*inode).i_sb;
        let is_ours = ptr::eq((*(*superblock).s_type).owner, c::zrofs_this_module());
        is_ours.then(|| *(*superblock).s_fs_info.cast::<usize>())
    }
}
