// SPDX-License-Identifier: GPL-2.0

//! Gives a new file the owner, permissions and xattrs of the one that it was made from. Nobody may
//! gain access on the way.

use std::ffi::CStr;
use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{fchown, MetadataExt, PermissionsExt};

use rustix::fs::{fgetxattr, flistxattr, fremovexattr, fsetxattr, XattrFlags};
use rustix::io::Errno;

use crate::escaped::Escaped;
use crate::failure::{ErrorKind, Locate, Result};
use crate::inodes::XATTR_MAX;

const ACL: &CStr = c"system.posix_acl_access";

/// These vouch for the old content.
const SIGNATURES: [&CStr; 2] = [c"security.ima", c"security.evm"];

/// If `new` is to replace `old`, whatever decides access must be kept. Otherwise what cannot be
/// kept makes the permissions narrower. `warn` is told of xattrs that are lost.
pub fn copy(old: &File, new: &File, replaces: bool, warn: impl Fn(String)) -> Result<()> {
    let metadata = old.metadata()?;
    let mut mode = metadata.mode() & 0o7777;
    // This comes first, since it clears set-ID bits and capabilities.
    match fchown(new, Some(metadata.uid()), Some(metadata.gid())) {
        Ok(()) => {}
        Err(error) if replaces => return Err(ErrorKind::OwnerNotKept(error).into()),
        Err(_) if fchown(new, None, Some(metadata.gid())).is_ok() => mode &= 0o777,
        Err(_) => {
            // Members of either group may now count as others.
            let common = mode & (mode >> 3) & 0o7;
            mode = (mode & 0o700) | (common << 3) | common;
        }
    }

    let names = absent_as_none(read(|list| flistxattr(old, list)))?.unwrap_or_default();
    for name in names.split_inclusive(|&byte| byte == 0) {
        let name = CStr::from_bytes_with_nul(name).map_err(io::Error::other)?;
        if name == ACL || SIGNATURES.contains(&name) {
            continue;
        }
        if let Err(errno) = copy_xattr(old, new, name) {
            let (name, error) = (Escaped(name.to_bytes()), io::Error::from(errno));
            warn(format!("cannot keep the xattr {name}: {error}"));
        }
    }

    // The directory's default ACL may have given it one.
    absent_as_none(fremovexattr(new, ACL)).during(|| "cannot drop an inherited ACL")?;
    if let Some(acl) = absent_as_none(read(|value| fgetxattr(old, ACL, value)))? {
        match fsetxattr(new, ACL, &acl, XattrFlags::empty()).map_err(io::Error::from) {
            Ok(()) => {}
            Err(error) if replaces => return Err(error).during(|| "cannot keep the ACL"),
            Err(error) => {
                warn(format!(
                    "cannot keep the ACL, so only the owner has access: {error}"
                ));
                mode &= 0o700;
            }
        }
    }
    match new.set_permissions(Permissions::from_mode(mode)) {
        Err(error) if replaces => return Err(error).during(|| "cannot keep the permissions"),
        Err(error) => warn(format!("cannot keep the permissions: {error}")),
        Ok(()) => {}
    }
    Ok(())
}

fn copy_xattr(old: &File, new: &File, name: &CStr) -> Result<(), Errno> {
    let value = read(|value| fgetxattr(old, name, value))?;
    fsetxattr(new, name, &value, XattrFlags::empty())
}

fn read(fill: impl FnOnce(&mut [u8]) -> Result<usize, Errno>) -> Result<Vec<u8>, Errno> {
    let mut bytes = vec![0; XATTR_MAX];
    let len = fill(&mut bytes)?;
    bytes.truncate(len);
    Ok(bytes)
}

fn absent_as_none<T>(outcome: Result<T, Errno>) -> io::Result<Option<T>> {
    match outcome {
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}
