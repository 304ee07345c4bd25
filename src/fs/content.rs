// SPDX-License-Identifier: GPL-2.0

//! Choosing where a file's pages are: on its device, in common with other mounts, or its own.

use kernel::prelude::*;

use super::options::Options;
use super::SuperBlock;
use crate::format::{self, unless_damaged, Kind};
use crate::read::{dax, Share, Shares};
use crate::sys::device::Device;
use crate::sys::vfs::Content;

/// A longer fingerprint is not used. A SHA-512 in hexadecimal, with its name, fits.
const MAX_FINGERPRINT: usize = 160;

/// The groups that a mount with `inode_share` is in.
#[derive(Default)]
pub(super) struct Sharing {
    /// The domain's mounts of this very image.
    pub(super) image: Option<Share>,
    /// The domain's mounts whose files have fingerprints.
    pub(super) fingerprints: Option<Share>,
}

impl Sharing {
    /// Joins the mounts of the same files. A block device cannot tell whether it has changed.
    ///
    /// The name means something only while the files are open, so the group is left before that ends.
    #[inline(never)]
    pub(super) fn of_image(shares: &Shares, options: &Options, devices: &[Device]) -> Result<Self> {
        let Some(mut name) = options.domain()? else {
            return Ok(Self::default());
        };
        let mut add = |word: u64| name.extend_from_slice(&word.to_ne_bytes(), GFP_KERNEL);
        add(options.offset)?;
        add(options.format.block_size.unwrap_or(0).into())?;
        for device in devices {
            let identity = match device {
                Device::File(file) => file.identity(),
                Device::Block(_) | Device::Flash(_) => Err(ENOTBLK),
            };
            match identity {
                Ok(identity) => identity.into_iter().try_for_each(&mut add)?,
                Err(error) if error == ENOMEM => return Err(error),
                Err(_) => return Ok(Self::default()),
            }
        }
        Ok(Self {
            image: Some(shares.join(name)?),
            fingerprints: None,
        })
    }

    /// Joins those whose files have fingerprints.
    pub(super) fn join_fingerprints(&mut self, shares: &Shares, options: &Options) -> Result {
        self.fingerprints = options
            .domain()?
            .map(|name| shares.join(name))
            .transpose()?;
        Ok(())
    }
}

#[inline]
pub(super) fn choose(mount: &SuperBlock, inode: &format::Inode) -> format::Result<Content> {
    match inode.attributes.kind {
        Kind::File if mount.options.dax || mount.options.inode_share => for_file(mount, inode),
        _ => Ok(Content::default()),
    }
}

/// Damage that only this choice meets is no reason to fail. Reading the file reports its own.
#[inline(never)]
fn for_file(mount: &SuperBlock, inode: &format::Inode) -> format::Result<Content> {
    let (image, volume, size) = (mount.image(), &mount.volume, inode.attributes.size);
    if size == 0 {
        return Ok(Content::default());
    }
    if mount.options.dax && unless_damaged(dax::suits(image, volume, inode))? == Some(true) {
        return Ok(Content::dax());
    }
    if let Some(share) = &mount.sharing.fingerprints {
        let mut room = [0; MAX_FINGERPRINT];
        if let Some(name) =
            unless_damaged(volume.fingerprint(&image.tree(), inode, &mut room))?.flatten()
        {
            return Ok(Content::shared(mount, share, name, size)?);
        }
    }
    let Some(share) = &mount.sharing.image else {
        return Ok(Content::default());
    };
    // One file may mount as two formats.
    let mut name = [inode.id.to_ne_bytes(), [0; 8]];
    crate::codec::copy_prefix(&mut name[1], volume.name.as_bytes());
    Ok(Content::shared(mount, share, name.as_flattened(), size)?)
}
