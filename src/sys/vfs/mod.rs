// SPDX-License-Identifier: GPL-2.0

//! The VFS, for a read-only filesystem. Each module uses only those below it here.
//!
//! | Module | Job |
//! |---|---|
//! | `ops` | the operation tables, which call a [`FileSystem`] |
//! | `filesystem` | that trait |
//! | `inode`, `context`, `superblock`, `opening`, `readahead` | the kernel's objects, as it is given them |
//! | `folder`, `background` | a mount's folder in sysfs, and the work that ends with the mount |
//! | `content` | whether a file's pages are its own, shared or on its device |
//! | `replies` | what it answers with |

mod background;
mod content;
mod context;
mod filesystem;
mod folder;
mod inode;
mod opening;
mod ops;
mod readahead;
mod replies;
mod superblock;

pub(crate) use content::Content;
pub(crate) use context::{Context, NewSuperBlock};
pub(crate) use filesystem::{FileSystem, SysfsFile};
pub(crate) use inode::{Inode, InodeOwner, InodeParams, InodeRef};
pub(crate) use opening::Opening;
pub(crate) use ops::{NewInode, Registration};
pub(crate) use readahead::Readahead;
pub(crate) use replies::{
    ioctls, DirEmitter, ExtentMap, Handle, NameList, OptionWriter, Placement, Seek, Statistics,
    UserAddress,
};
pub(crate) use superblock::{Opened, SuperBlock, SuperParams};
