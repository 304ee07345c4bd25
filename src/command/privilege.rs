// SPDX-License-Identifier: GPL-2.0

//! What the caller may do.

use std::os::unix::fs::MetadataExt;

/// The kernel gives the initial user namespace this inode number.
const INITIAL_NAMESPACE: u64 = 0xEFFF_FFFD;

pub fn is_in_initial_namespace() -> bool {
    std::fs::metadata("/proc/self/ns/user").map_or(true, |it| it.ino() == INITIAL_NAMESPACE)
}

/// Whether it is the machine's root, and not only that of a user namespace.
pub fn is_root() -> bool {
    rustix::process::geteuid().is_root() && is_in_initial_namespace()
}
