// SPDX-License-Identifier: GPL-2.0

//! Who sees which xattrs. The kernel checks the right to read one, but passes a list on as it is.

use fuser::Errno;

use super::report::{in_inode, Answer};
use super::settings::Settings;
use crate::format::{Flow, Inode};
use crate::inodes::{Inodes, XATTR_MAX};

/// Whether the mount has xattrs of this kind at all.
fn is_supported(image: Inodes<'_>, settings: &Settings, name: &[u8]) -> bool {
    match name {
        b"system.posix_acl_access" | b"system.posix_acl_default" => {
            image.volume.summary.acls && settings.acls
        }
        _ if name.starts_with(b"user.") => settings.user_xattrs,
        _ => name.starts_with(b"trusted.") || name.starts_with(b"security."),
    }
}

/// The names, each with a NUL after it.
pub fn list(
    image: Inodes<'_>,
    settings: &Settings,
    inode: &Inode,
    is_root: bool,
) -> Answer<Vec<u8>> {
    let mut names = Vec::new();
    let mut add = |name: &[u8]| {
        let may_read = !name.starts_with(b"trusted.") || (is_root && settings.trusted_xattrs);
        if may_read && is_supported(image, settings, name) {
            names.extend_from_slice(name);
            names.push(0);
        }
        Ok(if names.len() > XATTR_MAX {
            Flow::Stop
        } else {
            Flow::Continue
        })
    };
    let listed = match image.source.objects {
        // An object store hides some names, and changes others.
        Some(_) => (image.xattrs(inode))
            .and_then(|all| all.iter().try_for_each(|it| add(&it.name).map(drop))),
        None => image.volume.list_xattrs(image.source, inode, &mut add),
    };
    listed.map_err(in_inode(inode.attributes.number))?;
    Ok(names)
}

pub fn get(image: Inodes<'_>, settings: &Settings, inode: &Inode, name: &[u8]) -> Answer<Vec<u8>> {
    if !is_supported(image, settings, name) {
        return Err(Errno::EOPNOTSUPP.into());
    }
    if matches!(name, b"user." | b"trusted." | b"security.") {
        return Err(Errno::EINVAL.into());
    }
    let value = match image.source.objects {
        Some(_) => (image.xattrs(inode)).map(|all| {
            all.into_iter()
                .find(|it| it.name == name)
                .map(|it| it.value)
        }),
        None => image.xattr(inode, name),
    };
    Ok((value.map_err(in_inode(inode.attributes.number))?).ok_or(Errno::ENODATA)?)
}
