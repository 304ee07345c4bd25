// SPDX-License-Identifier: GPL-2.0

//! What the VFS calls, for every format.
//!
//! | Module | Job |
//! |---|---|
//! | `options` | mount options |
//! | `mount` | opening an image, and `statfs` |
//! | `inode` | inodes and directories |
//! | `file` | content, holes and extents |
//! | `content` | whether a file's pages are its own, shared, or on its device |
//! | `ioctl` | flags, the label, and e2compr's ioctls |
//! | `xattr` | who sees which xattrs |
//! | `export` | file handles |
//! | `sysfs` | the files of `/sys/fs/zrofs/MAJOR:MINOR` |
//! | `profile` | recording a start, and taking a profile in |
//! | `replay` | bringing in what a profile names, beside the program |
//! | `profiles` | the profiles that a mount holds |
//! | `features` | `/sys/fs/erofs/features` |
//! | `report` | a failure's errno and message |

#![forbid(unsafe_code)]
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

mod content;
mod export;
mod features;
mod file;
mod inode;
mod ioctl;
mod mount;
mod options;
mod profile;
mod profiles;
mod replay;
mod report;
mod sysfs;
mod xattr;

use core::ffi::CStr;
use core::ops::Range;

use kernel::prelude::*;

pub(crate) use mount::{Mount, Shared};

use crate::format::Volume;
use crate::sys::dax::DaxExtent;
use crate::sys::folio::Unfilled;
use crate::sys::params;
use crate::sys::vfs::{
    self, Context, DirEmitter, ExtentMap, FileSystem, Handle, NameList, NewSuperBlock, Opened,
    Opening, OptionWriter, Readahead, Seek, Statistics, SysfsFile, UserAddress,
};

type SuperBlock = vfs::SuperBlock<Mount>;
type Inode = vfs::Inode<Mount>;
type InodeRef = vfs::InodeRef<Mount>;

/// The format that a filesystem type's name starts with.
fn aliased_format(alias: &CStr) -> Option<&'static str> {
    let mut formats = Volume::FORMATS.iter().copied();
    formats.find(|format| alias.to_bytes().starts_with(format.as_bytes()))
}

impl vfs::InodeOwner for Mount {
    type Node = inode::Node;

    #[inline]
    fn number(node: &Self::Node) -> u64 {
        node.disk.attributes.number
    }
}

impl FileSystem for Mount {
    type Shared = Shared;
    type Options = options::Options;
    type Alias = features::Features;

    const NAME: &'static CStr = c"zrofs";

    const SYSFS: &'static [(&'static CStr, SysfsFile<Self>)] = sysfs::FILES;

    // The C drivers' names, and blkid's for SquashFS before 4.0.
    fn aliases() -> impl Iterator<Item = &'static CStr> {
        [c"squashfs", c"squashfs3", c"erofs", c"cramfs"]
            .into_iter()
            .filter(|alias| params::aliases() && aliased_format(alias).is_some())
    }

    fn alias_taken(name: &CStr) -> Option<Self::Alias> {
        features::under(name)
    }

    fn shared() -> Result<Shared> {
        Shared::new()
    }

    fn parse_option(
        context: &Context,
        options: &mut Self::Options,
        key: &str,
        value: Option<&CStr>,
    ) -> Result {
        options.parse(context, key, value)
    }

    // One device may hold several images, at different offsets.
    fn claims_device(options: &Self::Options) -> bool {
        options.offset == 0
    }

    fn mount(
        shared: &Shared,
        superblock: &NewSuperBlock<'_>,
        options: &mut Self::Options,
    ) -> Result<Opened<Self>> {
        Self::open(shared, superblock, options)
    }

    fn root(superblock: &SuperBlock) -> Result<InodeRef> {
        inode::root(superblock)
    }

    fn remount(&self, context: &Context, options: &Self::Options) -> Result {
        self.options.check_remount(context, options)
    }

    fn show_options(&self, writer: &mut OptionWriter) {
        self.options.show(writer);
    }

    fn statistics(&self) -> Statistics {
        mount::statistics(&self.volume.summary)
    }

    fn lookup(directory: &Inode, name: &[u8]) -> Result<Option<InodeRef>> {
        inode::lookup(directory, name)
    }

    fn read_dir(directory: &Inode, emitter: &mut DirEmitter) -> Result {
        inode::read_dir(directory, emitter)
    }

    fn opened(inode: &Inode, file: &Opening<'_>) {
        profile::opened(inode, file);
    }

    fn read_folio(inode: &Inode, folio: Unfilled) -> Result {
        file::read_page(inode, folio)
    }

    fn readahead(inode: &Inode, window: &mut Readahead<'_>) {
        file::readahead(inode, window);
    }

    #[inline]
    fn help_readahead(inode: &Inode, bytes: Range<u64>, latest: (u64, u64)) -> bool {
        file::help_readahead(inode, bytes, latest)
    }

    #[cfg_attr(not(has_dax), allow(dead_code))]
    fn dax_extent(inode: &Inode, bytes: Range<u64>) -> Result<Option<DaxExtent<'_>>> {
        file::dax_extent(inode, bytes)
    }

    fn seek(inode: &Inode, offset: u64, wanted: Seek) -> Result<Option<u64>> {
        file::seek(inode, offset, wanted)
    }

    fn extents(inode: &Inode, map: &mut ExtentMap) -> Result {
        file::extents(inode, map)
    }

    fn ioctl(inode: &Inode, command: u32, argument: UserAddress) -> Result {
        ioctl::answer(inode, command, argument)
    }

    fn list_xattrs(inode: &Inode, names: &mut NameList<'_>) -> Result {
        xattr::list(inode, names)
    }

    fn get_xattr(inode: &Inode, name: &[u8], value: &mut [u8]) -> Result<Option<usize>> {
        xattr::get(inode, name, value)
    }

    fn handle(inode: &Inode) -> Handle {
        export::handle(inode.superblock(), inode.disk.id)
    }

    fn resolve(superblock: &SuperBlock, handle: Handle) -> Result<InodeRef> {
        export::resolve(superblock, handle)
    }

    fn parent(directory: &Inode) -> Result<InodeRef> {
        export::parent(directory)
    }
}
