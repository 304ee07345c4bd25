// SPDX-License-Identifier: GPL-2.0

//! What the options of a mount have been set to.

use core::ffi::CStr;

use kernel::prelude::*;

use crate::format;

/// The options of one mount.
#[derive(Default)]
pub(crate) struct Options {
    /// `fsoffset=`.
    pub(in crate::fs) offset: u64,
    /// `format=`, `blocksize=`, and the number of `device=`.
    pub(in crate::fs) format: format::Options,
    /// The image's compression, once it is open. No option sets it.
    pub(in crate::fs) algorithm: Option<&'static str>,
    /// Each `device=`, with its terminator.
    pub(super) devices: KVec<KVec<u8>>,
    /// `threads=`, if it is a limit.
    pub(in crate::fs) threads: Option<usize>,
    /// `uid=`, the owner of every inode.
    pub(in crate::fs) uid: Option<u32>,
    /// `gid=`, their group.
    pub(in crate::fs) gid: Option<u32>,
    /// `nouser_xattr`.
    pub(in crate::fs) hide_user_xattrs: bool,
    /// `noacl`.
    pub(in crate::fs) hide_acls: bool,
    /// `inode_share`.
    pub(in crate::fs) inode_share: bool,
    /// `domain_id=`, with its terminator. It is a secret, as whoever knows it can join the domain.
    pub(super) domain: KVec<u8>,
    /// `directio`.
    pub(in crate::fs) direct: bool,
    /// `fetch_around=`, unless it is `auto`.
    pub(in crate::fs) fetch_around: Option<u64>,
    /// `record`.
    pub(in crate::fs) record: bool,
    /// `dax` or `dax=always`.
    pub(in crate::fs) dax: bool,
}

/// Anyone in a user namespace can give options, so they are charged.
pub(super) fn copy_of(bytes: &[u8]) -> Result<KVec<u8>> {
    let mut copy = KVec::new();
    copy.extend_from_slice(bytes, GFP_KERNEL_ACCOUNT)?;
    Ok(copy)
}

impl Options {
    pub(in crate::fs) fn devices(&self) -> impl Iterator<Item = &CStr> {
        self.devices
            .iter()
            .filter_map(|path| CStr::from_bytes_with_nul(path).ok())
    }

    /// The domain to share page cache in, if there is one and that is wanted.
    pub(in crate::fs) fn domain(&self) -> Result<Option<KVec<u8>>> {
        let shares = self.inode_share && !self.domain.is_empty();
        shares.then(|| copy_of(&self.domain)).transpose()
    }
}
