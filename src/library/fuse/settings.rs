// SPDX-License-Identifier: GPL-2.0

//! What a mount shows, and to whom.

use std::num::NonZeroUsize;
use std::path::PathBuf;

/// What a mount shows, and to whom.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The directory of the image that is the root of the mount.
    pub root: PathBuf,
    /// The owner of every file, in place of the stored one.
    pub uid: Option<u32>,
    /// The group of every file, in place of the stored one.
    pub gid: Option<u32>,
    /// Whether the mount has `default_permissions`. The kernel then enforces ACLs too.
    pub checks_permissions: bool,
    /// Refuses the requests of all but root and the server's own user.
    pub only_root_and_owner: bool,
    /// Whether ACLs are shown.
    pub acls: bool,
    /// Whether `user.*` xattrs are shown.
    pub user_xattrs: bool,
    /// Whether `trusted.*` xattrs are listed for root. In a user namespace nobody can read them.
    pub trusted_xattrs: bool,
    /// How many threads decode ahead of the readers. The default is one for each core, up to 16.
    pub threads: Option<NonZeroUsize>,
    /// About how many bytes of decoded content are kept.
    pub cache_bytes: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            root: "/".into(),
            uid: None,
            gid: None,
            checks_permissions: false,
            only_root_and_owner: false,
            acls: true,
            user_xattrs: true,
            trusted_xattrs: true,
            threads: None,
            cache_bytes: 96 << 20,
        }
    }
}
