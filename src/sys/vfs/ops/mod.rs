// SPDX-License-Identifier: GPL-2.0

//! The operation tables. Each module uses only those below it here.
//!
//! | Module | Job |
//! |---|---|
//! | `registration` | filesystem types and the inode slab |
//! | `context` | `fs_context_operations`: options and mounting |
//! | `superblock` | `super_operations` |
//! | `inode_cache` | finding an inode, giving it its tables, and freeing it |
//! | `inode` | `inode_operations` |
//! | `dax` | files that are read and mapped straight from their device |
//! | `file` | `file_operations`, for files and directories |
//! | `address_space` | `address_space_operations` |
//! | `xattr` | xattr handlers and ACLs |
//! | `export` | `export_operations` |
//! | `state` | what the callbacks of all mounts need |
//! | `sysfs` | the files of each mount's folder in sysfs |

mod address_space;
mod context;
#[cfg(has_dax)]
mod dax;
mod export;
mod file;
mod inode;
mod inode_cache;
mod registration;
mod state;
mod superblock;
mod sysfs;
mod xattr;

pub(crate) use inode_cache::NewInode;
pub(crate) use registration::Registration;
