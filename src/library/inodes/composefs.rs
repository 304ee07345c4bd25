// SPDX-License-Identifier: GPL-2.0

//! Files whose content is not in their image. composefs stores them with a size and no data, and
//! marks them as overlayfs does the files that it has copied only the metadata of.

use super::content::Inodes;
use super::xattrs::Xattr;
use crate::format::{Data, Error, Extent, Flow, Inode, Kind, Location, Result};

/// What reading such a file gives, unless the image was opened with its object store.
pub const NO_OBJECT_STORE: Error =
    Error::Options("its content is not in the image, but in an object store or a lower layer");

/// Those that overlayfs reads with and without `userxattr`.
const PREFIXES: [&[u8]; 2] = [b"trusted.overlay.", b"user.overlay."];

/// What `mkcomposefs` starts an image with.
const MAGIC: u32 = 0xd078_629a;

/// What a `metacopy` with a SHA-256 digest starts with: a version, its length, no flags, the hash.
const WITH_DIGEST: [u8; 4] = [0, 36, 0, 1];

/// The `metacopy` and `redirect` of a file.
struct Reference {
    metacopy: Vec<u8>,
    redirect: Option<Vec<u8>>,
}

impl Inodes<'_> {
    /// Whether `mkcomposefs` has written the image.
    pub fn is_composefs(&self) -> bool {
        self.source.image().read_array(0) == Ok(MAGIC.to_le_bytes())
    }

    /// The name of the object that has the content of the file `id`, if one has.
    pub fn object_of(&self, id: u64) -> Option<Vec<u8>> {
        self.reference(&self.inode(id).ok()?).ok()??.redirect
    }

    /// Where the content of `inode` is, if that is not in the image.
    pub(super) fn external(&self, inode: &Inode) -> Result<Option<Location>> {
        let store = self.source.objects.as_ref();
        if let Some(at) = store.and_then(|store| store.placed(inode.id)) {
            return Ok(Some(at));
        }
        let Some(Reference { metacopy, redirect }) = self.reference(inode)? else {
            return Ok(None);
        };
        let (store, name) = store.zip(redirect).ok_or(NO_OBJECT_STORE)?;
        let digest = metacopy.strip_prefix(&WITH_DIGEST);
        (store.place(inode.id, &name, inode.attributes.size, digest)).map(Some)
    }

    fn reference(&self, inode: &Inode) -> Result<Option<Reference>> {
        let stat = &inode.attributes;
        if !stat.has_xattrs || stat.kind != Kind::File || stat.size == 0 {
            return Ok(None);
        }
        let under = |prefix: &[u8]| {
            let get = |name: &[u8]| self.xattr(inode, &[prefix, name].concat());
            let Some(metacopy) = get(b"metacopy")? else {
                return Ok(None);
            };
            let redirect = get(b"redirect")?;
            Ok(Some(Reference { metacopy, redirect }))
        };
        match PREFIXES.into_iter().find_map(|it| under(it).transpose()) {
            // An archiver may have copied the xattrs along with the content.
            Some(reference) if self.is_one_hole(inode) == Ok(true) => reference.map(Some),
            _ => Ok(None),
        }
    }

    fn is_one_hole(&self, inode: &Inode) -> Result<bool> {
        let mut is_hole = true;
        let mut each = |extent: &Extent| {
            is_hole = matches!(extent.data, Data::Hole);
            Ok(if is_hole { Flow::Continue } else { Flow::Stop })
        };
        self.volume.map(self.source, inode, 0, &mut each)?;
        Ok(is_hole)
    }

    /// Whether the inode `id` only serves to hide a name of the object store.
    pub(crate) fn is_whiteout(&self, id: u64) -> bool {
        let is_it = |it: Inode| (it.attributes.kind, it.attributes.device) == (Kind::CharDevice, 0);
        self.source.objects.is_some() && self.inode(id).is_ok_and(is_it)
    }

    /// An xattr as a mount with the object store shows it. overlayfs keeps its own to itself, and
    /// those that are meant for another overlay have `overlay.` twice.
    pub(super) fn as_shown(&self, mut xattr: Xattr) -> Option<Xattr> {
        let [prefix, _] = PREFIXES;
        match xattr.name.strip_prefix(prefix) {
            Some(name) if self.source.objects.is_some() => {
                xattr.name = [prefix, name.strip_prefix(b"overlay.")?].concat();
            }
            _ => {}
        }
        Some(xattr)
    }
}
