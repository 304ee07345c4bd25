// SPDX-License-Identifier: GPL-2.0

//! An inode's xattrs, within the limits that Linux sets.

use super::content::Inodes;
use crate::format::{Error, Flow, Inode, Result};

/// The longest xattr value, and the longest list of names, that Linux passes.
pub const XATTR_MAX: usize = 64 << 10;

/// The most bytes that the values of one inode's xattrs may take together.
const XATTRS_MAX: usize = 16 << 20;

/// An extended attribute.
#[derive(Debug, PartialEq, Eq)]
pub struct Xattr {
    /// The full name.
    pub name: Vec<u8>,
    /// The value.
    pub value: Vec<u8>,
}

impl Inodes<'_> {
    /// An inode's xattrs, in the order they are listed.
    pub fn xattrs(&self, inode: &Inode) -> Result<Vec<Xattr>> {
        let mut names = Vec::new();
        let mut listed = 0;
        let mut each = |name: &[u8]| {
            listed += name.len() + 1;
            if listed > XATTR_MAX {
                return Err(Error::Limit("xattr names above 64 KiB"));
            }
            names.push(name.to_vec());
            Ok(Flow::Continue)
        };
        self.volume.list_xattrs(self.source, inode, &mut each)?;
        let mut total = 0;
        let with_value = |name: Vec<u8>| {
            let value = self.xattr(inode, &name)?;
            let value = value.ok_or(Error::Corrupt("a listed xattr has no value"))?;
            total += value.len();
            if total > XATTRS_MAX {
                return Err(Error::Limit("xattrs of one inode above 16 MiB"));
            }
            Ok(self.as_shown(Xattr { name, value }))
        };
        let shown = names.into_iter().map(with_value);
        shown.filter_map(Result::transpose).collect()
    }

    pub(crate) fn xattr(&self, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let get = |value: &mut [u8]| self.volume.get_xattr(self.source, inode, name, value);
        let mut value = match get(&mut [])? {
            None => return Ok(None),
            Some(len) if len > XATTR_MAX => return Err(Error::Limit("xattr value above 64 KiB")),
            Some(len) => vec![0; len],
        };
        Ok(get(&mut value)?.map(|_| value))
    }
}
